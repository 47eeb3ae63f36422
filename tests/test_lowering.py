"""What can be shown without a GPU: the work lowers for CUDA, and the basis stays on its device."""

import ctypes
import re
import sys
from importlib import import_module
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gbe_jax
from gbe_jax._compilation import quick_jit
from gbe_jax.herring import Herring
from gbe_jax.inference.results import FORMAT_VERSION, Fit
from gbe_jax.mcmc.chains import advance_chains, start_chains
from gbe_jax.mcmc.devices import chain_mesh
from gbe_jax.posterior.draws import energy_function
from gbe_jax.posterior.prediction import predict

pytestmark = pytest.mark.usefixtures("x64")

HOST_TRAFFIC = re.compile(
    r"callback|lapack_|stablehlo\.(infeed|outfeed|send|recv)|annotate_device_placement|_host\b"
)


def for_cuda(jitted, *arguments, **named):
    """The program's text, without the source locations."""
    exported = jax.export.export(jitted, platforms=["cuda"])(*arguments, **named)
    return re.sub(r"loc\(.*", "", exported.mlir_module())


@pytest.fixture
def programs(monkeypatch):
    """Gathers the CUDA form of each jitted function of the package that is then called."""
    found = {}

    def watch(jitted, program):
        def call(*arguments, **named):
            is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments))
            if not is_traced and jitted not in found:
                found[jitted] = for_cuda(program, *arguments, **named)
            return jitted(*arguments, **named)

        return call

    def start(*classes):
        modules = [sys.modules[name] for name in list(sys.modules) if "gbe_jax." in name]
        for owner in [*modules, *classes]:
            for name, value in list(vars(owner).items()):
                if isinstance(value, jax.stages.Wrapped):
                    monkeypatch.setattr(owner, name, watch(value, value))
                elif getattr(value, "__code__", None) is quick_jit(abs).__code__:
                    monkeypatch.setattr(owner, name, watch(value, jax.jit(value.__wrapped__)))
        return found.values()

    return start


@pytest.fixture
def fetched(monkeypatch):
    """Gathers the shape of each JAX array that the host then reads.

    On a CPU, NumPy reads through the buffer protocol, unseen by JAX's transfer guard. With that
    protocol switched off, as it is on a GPU, every read goes through `_value`.
    """
    kind, shapes = type(jnp.zeros(1)), []
    get_slot = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_int)
    get_buffer = get_slot(("PyType_GetSlot", ctypes.pythonapi))(kind, 1)
    tp_as_buffer = ctypes.c_void_p.from_address(id(kind) + 20 * ctypes.sizeof(ctypes.c_void_p))
    if not (table := tp_as_buffer.value) or ctypes.c_void_p.from_address(table).value != get_buffer:
        pytest.skip("this Python lays out its types in another way")
    read = kind._value.fget
    monkeypatch.setattr(kind, "_value", property(lambda x: (shapes.append(x.shape), read(x))[1]))
    tp_as_buffer.value = None
    yield shapes
    tp_as_buffer.value = table


def test_a_read_by_the_host_would_be_noticed(fetched):
    np.asarray(jnp.ones(2))
    np.zeros(3)[:] = jnp.ones(3)
    np.einsum("i->", jnp.ones(4))
    jax.device_get(jnp.ones(5))
    assert {(2,), (3,), (4,), (5,)} <= set(fetched)


@pytest.mark.filterwarnings("ignore::gbe_jax.ConvergenceWarning")
def test_the_host_never_reads_the_basis(fetched, small_file):
    fit = Fit.open(gbe_jax.fit(small_file, draws=20, progress=False))
    width, num_boundaries = fit.field.num_coefficients, 3 * len(fit.junctions)
    draws = [shape for shape in fetched if len(shape) == 3 and shape[::2] == (4, width)]
    assert draws
    predict(fit, fit.junctions)
    gbe_jax.sample_energies(fit, fit.junctions, 10)
    # Square matrices do not grow with the data. Nothing else may be a part of the basis, or as big.
    for shape in set(fetched) - set(draws):
        if len(shape) != 2 or shape[0] != shape[1]:
            assert np.prod(shape) < num_boundaries * width / 4, shape
            assert len(shape) < 2 or width not in shape, shape


@pytest.mark.parametrize(("model", "gauge"), [("symmetric", "mean"), ("additive", "shell")])
def test_the_preparation_and_the_sampling_loop(programs, small_set, model, gauge):
    prepare, lowered = import_module(f"gbe_jax.inference.{model}.model").prepare, programs()
    problem = prepare(small_set[0], gauge=gauge)
    assert lowered
    assert not any(map(HOST_TRAFFIC.search, lowered))
    mesh, chains = chain_mesh(None, 1), np.arange(4)
    seed = jax.random.key_data(jax.random.key(0))
    states = start_chains.eval_shape(problem.init, mesh, seed, chains, problem.data)
    loop = problem.sweep, mesh, seed, chains, states, problem.data, 0, 10
    program = for_cuda(advance_chains, *loop)
    assert "stablehlo.while" in program
    assert not HOST_TRAFFIC.search(program)


@pytest.mark.parametrize("model", ["symmetric", "additive"])
def test_the_basis_and_the_prediction(programs, model):
    fit = Fit.open(Path(__file__).parent / "saved" / f"format-{FORMAT_VERSION}-{model}.nc")
    boundaries, lowered = fit.junctions.boundaries, programs(type(fit.field))
    Herring.from_junctions(fit.junctions).basis(fit.field)
    num_for_basis = len(lowered)
    predict(fit, boundaries, capillarity=False)
    assert 0 < num_for_basis < len(lowered)
    pure = jax.jit(jax.vmap(jax.value_and_grad(energy_function(fit), argnums=1)))
    for program in [
        *lowered,
        for_cuda(pure, boundaries.misorientations, boundaries.normals_crystal),
    ]:
        assert not HOST_TRAFFIC.search(program)


def test_a_call_to_the_host_would_be_noticed():
    calling = jax.jit(lambda x: jax.pure_callback(np.sin, x, x))
    assert HOST_TRAFFIC.search(calling.lower(np.ones(3)).as_text())
