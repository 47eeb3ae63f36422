import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from hypothesis import settings

import gbe_jax

# orix would spend most of a minute compiling kernels that the tests call a few times.
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _room_for_compiled_code():
    """Each program takes memory maps, and Linux ends a process that has 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 35_000:
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data (../shared/data) are not beside this checkout")
    return folder


def pytest_configure(config):
    """Workers and subprocesses share compiled programs, in a cache that lasts for one run."""
    if hasattr(config, "workerinput"):
        return
    folder = tempfile.mkdtemp(prefix="gbe-jax-tests-")
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    options = {"jax_compilation_cache_dir": folder, "jax_persistent_cache_min_compile_time_secs": 0}
    for name, value in options.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture(scope="session")
def small_set():
    """300 cubic junctions with 2° of noise, and their true energies."""
    return gbe_jax.simulate(300, noise=2.0, twins=0.1, seed=0)


@pytest.fixture(scope="session")
def small_file(small_set, tmp_path_factory):
    """The triples file of `small_set`."""
    path = tmp_path_factory.mktemp("small") / "triples.dat"
    gbe_jax.write_junctions(small_set[0], path)
    return path


@pytest.fixture(scope="session")
def small_folder(small_file):
    """What `gbe-jax fit` writes for `small_file`, with the default settings. Do not change it."""
    folder = small_file.with_name("out")
    assert _run(["fit", small_file, "-o", folder]) == 0
    return folder


@pytest.fixture(scope="session")
def small_fit(small_folder):
    """The InferenceData of `small_folder`."""
    from gbe_jax.inference.results import Fit

    return Fit.open(small_folder).to_inference_data()


@pytest.fixture
def cli(capsys):
    """Run `gbe-jax` in this process: cli("fit", path, ...) has `code`, `out` and `err`."""

    def run(*arguments):
        capsys.readouterr()
        code = _run(arguments)
        return SimpleNamespace(code=code, **capsys.readouterr()._asdict())

    return run


def _run(arguments):
    from gbe_jax.cli import main

    with pytest.raises(SystemExit) as exit:
        main([str(argument) for argument in arguments])
    return exit.value.code


@pytest.fixture
def spawn():
    """Start Python in a process of its own, with `devices` CPU devices. It ends with the test."""
    started = []

    def start(*arguments, devices=1, **options):
        environment = {
            "JAX_PLATFORMS": "cpu",
            "JAX_NUM_CPU_DEVICES": str(devices),
            "PYTHONPATH": str(Path(__file__).parents[1]),
            "no_grpc_proxy": "127.0.0.1",
        }
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            **options,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()
