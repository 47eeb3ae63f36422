"""What can be shown without a GPU: the heavy work lowers for CUDA and never calls the host."""

import re
import sys
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pytest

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

    def watch(jitted):
        def call(*arguments, **named):
            is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments))
            if not is_traced and jitted not in found:
                found[jitted] = for_cuda(jitted, *arguments, **named)
            return jitted(*arguments, **named)

        return call

    def start(*classes):
        modules = [sys.modules[name] for name in list(sys.modules) if "gbe_jax." in name]
        for owner in [*modules, *classes]:
            for name, value in list(vars(owner).items()):
                if isinstance(value, jax.stages.Wrapped):
                    monkeypatch.setattr(owner, name, watch(value))
        return found.values()

    return start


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
