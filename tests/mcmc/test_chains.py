import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gbe_jax.errors import InputError
from gbe_jax.mcmc import chains, checkpoint
from gbe_jax.mcmc.checkpoint import Checkpoint

MEAN = np.array([1.0, -2.0], np.float32)


def init(key, mean):
    return {"position": 10 * jax.random.normal(key, mean.shape), "count": 0}


def sweep(key, state, mean):
    """An autoregression whose stationary law is N(mean, 1)."""
    position = mean + 0.6 * (state["position"] - mean) + 0.8 * jax.random.normal(key, mean.shape)
    state = {"position": position, "count": state["count"] + 1}
    return state, ({"position": position}, {"count": state["count"], "high": jnp.all(position > 0)})


def run(step=sweep, **options):
    sizes = {"num_chains": 3, "num_warmup": 30, "num_draws": 200} | options
    return chains.run_chains(jax.random.key(0), init, step, MEAN, **sizes)


def assert_same(first, second):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), first, second)


def test_draws_follow_the_stationary_law_after_warmup():
    variables, stats = run(num_draws=4000)
    assert isinstance(variables["position"], np.ndarray)
    np.testing.assert_array_equal(stats["count"], np.tile(np.arange(31, 4031), (3, 1)))
    np.testing.assert_allclose(variables["position"].mean(axis=(0, 1)), MEAN, atol=0.08)
    np.testing.assert_allclose(variables["position"].std(axis=(0, 1)), 1, atol=0.05)
    assert np.abs(np.corrcoef(variables["position"][..., 0]) - np.eye(3)).max() < 0.1


def test_draws_depend_neither_on_blocks_nor_on_the_other_chains(monkeypatch):
    whole = run()
    np.testing.assert_allclose(
        run(num_chains=1)[0]["position"], whole[0]["position"][:1], atol=1e-5
    )
    monkeypatch.setattr(chains, "_BLOCK_SECONDS", 0)
    assert_same(run(), whole)


def test_chains_that_take_turns_draw_alike():
    turns, in_step = run(vectorize=False)[0], run()[0]
    np.testing.assert_allclose(turns["position"], in_step["position"], atol=1e-5)


def test_the_sweep_is_traced_once():
    traces = []
    run(lambda *arguments: traces.append(1) or sweep(*arguments))
    assert len(traces) == 1


def test_progress_goes_to_standard_error(capsys):
    run(progress=True)
    printed = capsys.readouterr()
    assert "230/230" in printed.err
    assert not printed.out


@pytest.mark.parametrize("sizes", [{"num_chains": 0}, {"num_warmup": -1}, {"num_draws": 2.5}])
def test_impossible_sizes_are_refused(sizes):
    with pytest.raises(InputError, match="whole number of at least"):
        run(**sizes)


@pytest.mark.parametrize("fatal_write", [1, 2, 5, 6, 7, 8])
def test_a_run_cut_off_at_any_write_resumes_exactly(tmp_path, monkeypatch, fatal_write):
    whole, savez, writes = run(num_warmup=3, num_draws=9), np.savez, []

    def dying(*arguments, **named):
        writes.append(savez(*arguments, **named))
        if len(writes) == fatal_write:
            raise KeyboardInterrupt

    monkeypatch.setattr(chains, "_BLOCK_SECONDS", 0)
    monkeypatch.setattr(Checkpoint, "is_due", lambda self: True)
    monkeypatch.setattr(checkpoint.np, "savez", dying)
    with pytest.raises(KeyboardInterrupt):
        run(num_warmup=3, num_draws=9, checkpoint=Checkpoint(tmp_path, {}, resume=False))
    resumed = run(num_warmup=3, num_draws=9, checkpoint=Checkpoint(tmp_path, {}, resume=True))
    assert_same(resumed, whole)
    assert len(writes) <= 3 + 2 * 9 + 2  # no more than the lost save is repeated


def test_a_finished_run_is_extended_or_shortened(tmp_path):
    for count in (50, 200, 120):
        resumed = run(num_draws=count, checkpoint=Checkpoint(tmp_path, {}, resume=True))
        assert_same(resumed, run(num_draws=count))
    assert len(list(tmp_path.glob("draws-*"))) == 2


def test_a_fresh_run_replaces_the_checkpoint(tmp_path):
    for seed in (1, 2):
        run(checkpoint=Checkpoint(tmp_path, {"seed": seed}, resume=False))
    assert len(list(tmp_path.glob("draws-*"))) == 1
    with pytest.raises(InputError, match="seed was 2 and is now 1"):
        Checkpoint(tmp_path, {"seed": 1}, resume=True)
    with pytest.raises(InputError, match="the sampler's state was"):
        run(num_chains=2, checkpoint=Checkpoint(tmp_path, {"seed": 2}, resume=True))


@pytest.mark.parametrize("pattern", ["state.npz", "draws-*"])
@pytest.mark.parametrize("damage", ["cut", "flipped", "objects"])
def test_a_damaged_checkpoint_is_named(tmp_path, pattern, damage):
    run(checkpoint=Checkpoint(tmp_path, {}, resume=False))
    path = next(tmp_path.glob(pattern))
    content = path.read_bytes()
    if damage == "objects":  # reading these back would need pickle
        np.savez(path, np.array([{}]), header=np.array([{}]))
    else:
        flipped = content[:200] + bytes([content[200] ^ 1]) + content[201:]
        path.write_bytes(content[:300] if damage == "cut" else flipped)
    with pytest.raises(InputError, match=f"{path.name} is missing or damaged"):
        run(checkpoint=Checkpoint(tmp_path, {}, resume=True))


def test_chains_that_go_on_when_asked_give_the_draws_of_one_longer_run():
    seen = []

    def wanted(draws):
        seen.append(draws[1]["count"].shape[1])
        return min(2 * seen[-1], 200)

    assert_same(run(num_draws=50, wanted=wanted), run())
    assert seen == [50, 100, 200]
