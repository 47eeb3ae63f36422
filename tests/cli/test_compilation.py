# Each run has a new function, which JAX's caches in memory do not know.
RUNS = """
import os, pathlib, jax, numpy as np
from unittest import mock
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from gbe_jax.cli.compilation import cached_compilation

def count_hits():
    hits.clear()
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    with cached_compilation():
        assert float(jax.jit(lambda x: 2 * x)(np.float32(2))) == 4
    return sum(event.endswith("cache_hits") for event in hits)

hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event))
print("first", count_hits())
(entry,) = pathlib.Path(os.environ["XDG_CACHE_HOME"]).glob("gbe-jax/*/*")
entry.write_bytes(entry.read_bytes()[:50])
print("cut short", count_hits())
print("healed", count_hits())
with mock.patch("jax.process_count", return_value=2):
    print("two hosts", count_hits())
entry.parent.chmod(0o777)
print("open to all", count_hits())
"""


def test_the_cache_heals_itself_and_is_shunned_by_several_hosts_or_if_others_can_write(
    spawn, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    printed, _ = spawn("-c", RUNS).communicate(timeout=120)
    expected = ["first 0", "cut short 0", "healed 1", "two hosts 0", "open to all 0"]
    assert printed.splitlines() == expected
