import errno
import os
import signal
from pathlib import Path

import pytest

from gbe_jax import InputError
from gbe_jax.io.writers.staging import require_writable, staged


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write_both(folder, text, then=lambda: None):
    with staged(folder) as stage:
        (stage / "a").write_text(text)
        then()
        (stage / "b").write_text(text)


def test_a_failure_halfway_changes_nothing(tmp_path):
    def fill_disk():
        raise OSError(errno.ENOSPC, "No space left on device")

    write_both(tmp_path, "old")
    with pytest.raises(InputError, match="No space left"):
        write_both(tmp_path, "new", fill_disk)
    assert contents(tmp_path) == {"a": "old", "b": "old"}


def test_ctrl_c_waits_until_every_file_is_in_place(tmp_path, monkeypatch):
    def interrupted(source, target):
        os.replace(source, target)  # noqa: PTH105
        signal.raise_signal(signal.SIGINT)

    write_both(tmp_path, "old")
    monkeypatch.setattr(Path, "replace", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    with pytest.raises(KeyboardInterrupt):
        write_both(tmp_path, "new")
    signal.signal(signal.SIGINT, handler)
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_the_test_for_writing_leaves_no_trace(tmp_path):
    require_writable(tmp_path / "not" / "yet", ["a"])
    assert not list(tmp_path.iterdir())


def test_things_in_the_way_are_found(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    for folder in (tmp_path / "file", tmp_path / "file" / "below", tmp_path / ("x" * 300)):
        with pytest.raises(InputError, match="cannot write in"):
            require_writable(folder, ["a"])
    with pytest.raises(InputError, match="it is a folder"):
        require_writable(tmp_path, ["folder"])


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("before", [{"a": "old", "b": "old"}, {"b": "old"}])
def test_an_open_file_on_windows_changes_nothing(tmp_path, monkeypatch, before, has_links):
    def replace(source, target):
        if tmp_path / "b" in (source, target):
            raise PermissionError(errno.EACCES, "Access is denied")
        os.replace(source, target)  # noqa: PTH105

    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    for name, text in before.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(Path, "replace", replace)
    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    with pytest.raises(InputError, match=r"cannot replace .*b: .*Close any program"):
        write_both(tmp_path, "new")
    assert contents(tmp_path) == before
