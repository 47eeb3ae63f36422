"""Interruptions, full disks and several hosts, through the command."""

import json
import resource
import shutil
import signal
import socket
import time
from dataclasses import replace

import numpy as np
import pytest

import gbe_jax
from gbe_jax.inference.results import Fit

# Gloo listens at the address of the machine's name unless it is told otherwise.
ON_LOOPBACK = """
from functools import partial
from jaxlib import _jax
from gbe_jax.cli import main
_jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
main()
"""


@pytest.fixture
def finished(small_folder, tmp_path):
    return shutil.copytree(small_folder, tmp_path / "out")


def results(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "checkpoint"}


def unrecorded(folder):
    """The record holds the command, which differs."""
    return replace(Fit.open(folder), record={})


def sweeps_saved(folder):
    with np.load(folder / "checkpoint" / "state.npz") as archive:
        return json.loads(archive["header"].item())["sweeps"]


@pytest.mark.long
def test_a_finished_run_is_extended_killed_and_resumed_exactly(
    cli, spawn, small_file, finished, tmp_path
):
    before, first = results(finished), sweeps_saved(finished)
    process = spawn(
        "-m", "gbe_jax", "fit", small_file, "-o", finished, "--resume", "--draws", 10**7
    )
    deadline = time.monotonic() + 300
    while sweeps_saved(finished) == first:
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert results(finished) == before

    draws = sweeps_saved(finished) - Fit.open(finished).settings["warmup"] + 30
    for folder in (finished, tmp_path / "with no checkpoint"):
        assert cli("fit", small_file, "-o", folder, "--resume", "--draws", draws).code == 0
    resumed, unbroken = map(unrecorded, (finished, tmp_path / "with no checkpoint"))
    assert resumed.posterior.sizes["draw"] == draws
    assert resumed.to_tree().identical(unbroken.to_tree())


def test_resuming_does_not_repeat_the_work_before_sampling(
    cli, small_file, small_folder, finished, monkeypatch
):
    def refuse(*_):
        raise AssertionError("it learned again")

    monkeypatch.setattr("gbe_jax.inference.fitting.learn", refuse)
    (finished / "checkpoint" / "state.npz").unlink()  # as if it was stopped before the first sweep
    assert cli("fit", small_file, "-o", finished, "--resume").code == 0
    assert unrecorded(finished).to_tree().identical(unrecorded(small_folder).to_tree())


def test_the_work_for_other_junctions_is_not_taken_up(cli, small_set, finished, tmp_path):
    (finished / "checkpoint" / "state.npz").unlink()
    gbe_jax.write_junctions(small_set[0][1:], tmp_path / "fewer.dat")
    assert cli("fit", tmp_path / "fewer.dat", "-o", finished, "--resume", "--draws", 20).code == 0
    assert Fit.open(finished).fixed.sizes["junction"] == 299


@pytest.mark.parametrize("damage", ["empty", "cut", "one bit", "another layout"])
def test_a_damaged_preparation_is_named(cli, small_file, finished, damage):
    path = finished / "checkpoint" / "prepared.npz"
    content = path.read_bytes()
    half = len(content) // 2
    if damage == "another layout":
        with np.load(path) as archive:
            arrays = dict(archive)
        np.savez(path, **arrays | {"layout": arrays["layout"].item().replace('"reader"', '"x"')})
    else:
        flipped = content[:half] + bytes([content[half] ^ 1]) + content[half + 1 :]
        path.write_bytes({"empty": b"", "cut": content[:half], "one bit": flipped}[damage])
    result = cli("fit", small_file, "-o", finished, "--resume")
    assert result.code == 2
    assert "prepared.npz is missing or damaged" in result.err


@pytest.mark.parametrize(
    ("options", "difference"),
    [
        (["--seed", 3], "seed was 0 and is now 3"),
        (["--chains", 2], "chains was 4 and is now 2"),
        (["--gauge", "shell"], "gauge was mean and is now shell"),
        (["--warmup", 7], "and is now 7"),
        (["--symmetry", "m-3"], "symmetry was m-3m and is now m-3"),
        (["--active"], "the checksum of the junction data was"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(cli, small_file, finished, options, difference):
    result = cli("fit", small_file, "-o", finished, "--resume", *options)
    assert result.code == 2
    assert difference in result.err


def test_a_checkpoint_of_fewer_junctions_is_refused(cli, small_set, finished, tmp_path):
    gbe_jax.write_junctions(small_set[0][1:], tmp_path / "fewer.dat")
    result = cli("fit", tmp_path / "fewer.dat", "-o", finished, "--resume")
    assert "the number of junctions was 300 and is now 299" in result.err


def test_a_disk_that_fills_leaves_the_earlier_result_whole(cli, small_file, finished):
    before, limits = results(finished), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))
    try:
        result = cli("fit", small_file, "-o", finished, "--map")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.code == 2
    assert "any earlier result there is unchanged" in result.err
    assert results(finished) == before


def test_a_failure_in_the_last_file_leaves_the_earlier_result_whole(
    cli, small_file, finished, monkeypatch
):
    def exhaust(*_):
        raise MemoryError

    before = results(finished)
    monkeypatch.setattr("gbe_jax.plotting.report.write_fit_report", exhaust)
    result = cli("fit", small_file, "-o", finished, "--map")
    assert result.code == 1
    assert "out of memory" in result.err
    assert results(finished) == before


@pytest.mark.long
def test_two_hosts_with_two_devices_each_agree_with_one_device(
    spawn, small_file, small_folder, tmp_path
):
    with socket.create_server(("127.0.0.1", 0)) as free:
        coordinator = f"127.0.0.1:{free.getsockname()[1]}"
    command = ["-c", ON_LOOPBACK, "fit", small_file, "-o", tmp_path, "--draws", 10]
    hosts = [
        spawn(*command, "--coordinator", coordinator, "--hosts", 2, "--host-index", i, devices=2)
        for i in range(2)
    ]
    for host in hosts:
        printed, _ = host.communicate(timeout=500)
        assert host.returncode == 0, printed
    assert len(json.loads((tmp_path / "summary.json").read_text())["devices"]) == 4
    shared, alone = (Fit.open(folder).posterior["beta"] for folder in (tmp_path, small_folder))
    np.testing.assert_allclose(shared, alone[:, :10], atol=1e-5)
