"""What can be shown without a GPU: the work lowers for CUDA, and the basis stays on its device."""

import inspect
import re
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import gbe_jax
from gbe_jax._compilation import quick_jit
from gbe_jax.data.mixed import Mixed
from gbe_jax.herring import Herring
from gbe_jax.inference.fitting import problem_of
from gbe_jax.inference.results import Fit
from gbe_jax.inference.settings import Settings
from gbe_jax.mcmc.chains import advance_chains, start_chains
from gbe_jax.mcmc.devices import chain_mesh
from gbe_jax.observations.traces import Traces
from gbe_jax.posterior.draws import energy_function
from gbe_jax.posterior.prediction import predict
from gbe_jax.simulation.sections import cut

pytestmark = pytest.mark.usefixtures("x64")

HOST_TRAFFIC = re.compile(
    r"callback|lapack_|stablehlo\.(infeed|outfeed|send|recv)|annotate_device_placement|_host\b"
)


def for_cuda(jitted, *arguments, **named):
    """The program's text, without the source locations."""
    exported = jax.export.export(jitted, platforms=["cuda"])(*arguments, **named)
    return re.sub(r"loc\(.*", "", exported.mlir_module())


def plainly_jitted(quick):
    """With the options of `jax.jit` that it was given, and without the CPU's."""
    return inspect.getclosurevars(quick).nonlocals["jitted"]("cuda")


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
                    monkeypatch.setattr(owner, name, watch(value, plainly_jitted(value)))
        return found.values()

    return start


@pytest.fixture
def fetched(monkeypatch):
    """Gathers the shape of each JAX array that the package then asks to have on the host.

    On a CPU, NumPy reads through the buffer protocol, which JAX's transfer guard does not see.
    """
    shapes = []

    def watch(read):
        def call(tree, *arguments, **named):
            shapes.extend(x.shape for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
            return read(tree, *arguments, **named)

        return call

    for module, name in [(np, "asarray"), (np, "array"), (jax, "device_get")]:
        monkeypatch.setattr(module, name, watch(getattr(module, name)))
    return shapes


@pytest.mark.filterwarnings("ignore::gbe_jax.ConvergenceWarning")
def test_the_host_never_reads_the_table(fetched, small_file):
    fit = Fit.open(gbe_jax.fit(small_file, draws=20, progress=False))
    width = fit.field.num_coefficients
    assert (4, 20, width) in fetched
    # It reads the basis at samples of boundaries, which do not grow with the data.
    most = max(np.prod(shape) for shape in fetched if width in shape)
    assert most <= 1024 * width < 9 * len(fit.junctions) * width

    fetched.clear()
    predict(fit, fit.junctions)
    gbe_jax.sample_energies(fit, fit.junctions, 10)
    assert fetched and not [shape for shape in fetched if width in shape and 1024 in shape]


ON_THE_SECOND_DEVICE = """
import logging, sys
import jax, gbe_jax, gbe_jax.numpyro

logger = logging.getLogger("jax._src.compiler")  # which names the devices of each program
logger.addHandler(logging.StreamHandler(sys.stdout))
logger.setLevel(logging.DEBUG)
junctions = gbe_jax.read_junctions(sys.argv[1])
gbe_jax.fit(junctions, device="cpu:1", draws=20, progress=False)
with jax.default_device(jax.devices()[1]):
    design = gbe_jax.numpyro.Design.from_junctions(junctions)
    design.deviations, design.discrepancy(junctions.boundaries)
"""


@pytest.mark.long
def test_all_work_runs_on_the_device_that_was_asked_for(spawn, small_file):
    process = spawn("-c", ON_THE_SECOND_DEVICE, small_file, devices=2)
    printed, _ = process.communicate(timeout=500)
    assert process.returncode == 0, printed[-3000:]
    assert {*re.findall(r"device_assignment=.*id=(\d+)", printed)} == {"1"}


@pytest.mark.parametrize(
    ("is_mixed", "choices"),
    [
        (False, {"model": "symmetric"}),
        (False, {"model": "additive"}),
        pytest.param(False, {"model": "symmetric", "full_gibbs": True}, marks=pytest.mark.long),
        pytest.param(True, {"model": "symmetric", "gauge": "shell"}, marks=pytest.mark.long),
    ],
)
def test_the_preparation_and_the_sampling_loop(programs, small_set, is_mixed, choices):
    junctions, lowered = small_set[0], programs(Traces)
    if is_mixed:
        sections = cut(junctions[:100])
        junctions = Mixed(junctions, sections, np.arange(300 + len(sections)) < 300)
    problem = problem_of(junctions, Settings(**choices))
    assert lowered
    assert not any(map(HOST_TRAFFIC.search, lowered))
    mesh, chains = chain_mesh(None, 1), np.arange(4)
    seed = jax.random.key_data(jax.random.key(0))
    states = jax.eval_shape(partial(start_chains, problem.init, mesh), seed, chains, problem.data)
    loop = problem.sweep, mesh, seed, chains, states, problem.data, 0, 10
    program = for_cuda(plainly_jitted(advance_chains), *loop)
    assert "stablehlo.while" in program
    assert not HOST_TRAFFIC.search(program)


@pytest.mark.parametrize("model", ["symmetric", "additive"])
def test_the_basis_and_the_prediction(programs, model):
    fit = Fit.open(Path(__file__).parent / "saved" / f"format-2-{model}.nc")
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
