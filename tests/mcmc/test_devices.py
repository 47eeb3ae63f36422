import jax
import pytest

from gbe_jax import InputError
from gbe_jax.mcmc.devices import find_devices, join_hosts

# Four chains on three devices, with a loop whose length differs from chain to chain.
SPREAD = """
import jax, numpy as np
from gbe_jax.mcmc import chains, exact_hmc
from gbe_jax.mcmc.checkpoint import Checkpoint
from gbe_jax.mcmc.devices import find_devices
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls

jax.config.update("jax_enable_x64", True)
data = -np.ones(2), Metric.from_covariance(np.eye(2) + 0.5), Walls.create(linear=(np.eye(2), 0.0))
advance, places = chains.advance_chains, set()

def spy(*arguments, **named):
    states, block = advance(*arguments, **named)
    if not isinstance(block, jax.core.Tracer):
        places.update(shard.device.id for shard in block.addressable_shards)
    return states, block

def init(key, data):
    return exact_hmc.init(1 + jax.random.uniform(key, (2,)))

def sweep(key, state, data):
    state, _ = exact_hmc.build_kernel()(key, state, *data)
    return state, state.position

def run(device, draws, checkpoint=None):
    places.clear()
    return chains.run_chains(
        jax.random.key(0), init, sweep, data, num_chains=4, num_warmup=2, num_draws=draws,
        devices=find_devices(device), checkpoint=checkpoint,
    )

chains.advance_chains = spy
alone = run("cpu:1", 20)
assert places == {1}, places
run("cpu:1", 5, Checkpoint(".", {}, resume=False))
for checkpoint in (None, Checkpoint(".", {}, resume=True)):
    np.testing.assert_allclose(run("cpu", 20, checkpoint), alone, atol=1e-8)
    assert places == {0, 1, 2}, places
"""


def test_chains_spread_over_devices_agree_with_one_device(spawn, tmp_path):
    process = spawn("-c", SPREAD, devices=3, cwd=tmp_path)
    printed, _ = process.communicate(timeout=300)
    assert process.returncode == 0, printed


def test_devices_are_found_by_name():
    assert find_devices("auto") == jax.devices()
    assert find_devices("cpu:0") == jax.devices("cpu")[:1]


@pytest.mark.parametrize(("name", "message"), [("fpga", "auto, cpu, gpu"), ("cpu:99", "of cpu:0")])
def test_a_wrong_name_lists_the_right_ones(name, message):
    with pytest.raises(InputError, match=message):
        find_devices(name)


@pytest.mark.parametrize("name", ["gpu", "cuda:0"])
def test_a_missing_gpu_is_explained(name):
    if jax.default_backend() != "cpu":
        pytest.skip("this machine has an accelerator")
    with pytest.raises(InputError, match=r"finds no .* device.*pip install '\.\[cuda\]'"):
        find_devices(name)


@pytest.mark.parametrize("hosts", [(None, 2, 0), ("127.0.0.1", 2, 0), ("127.0.0.1:1", 2, 2)])
def test_hosts_need_an_address_and_a_place(hosts):
    with pytest.raises(InputError, match="--coordinator HOST:PORT"):
        join_hosts(*hosts)
