RUN = """
import jax, numpy as np
from gbe_jax.cli.compilation import cached_compilation
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
with cached_compilation():
    print(jax.jit(lambda x: 2 * x)(np.float32(2)), sum(hits))
"""


def test_the_cache_is_used_heals_itself_and_is_shunned_if_others_can_write(
    spawn, tmp_path, monkeypatch
):
    def run():
        return spawn("-c", RUN).communicate(timeout=120)[0].strip()

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    assert run() == "4.0 0"
    (entry,) = tmp_path.glob("gbe-jax/*/*")
    entry.write_bytes(entry.read_bytes()[:50])
    assert run() == "4.0 0"
    assert run() == "4.0 1"
    entry.parent.chmod(0o777)
    assert run() == "4.0 0"
