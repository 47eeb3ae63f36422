"""The `--device` option of every command that computes with JAX."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from typer import Option

Device = Annotated[
    str, Option(metavar="auto|cpu|gpu", help="Where to compute; gpu:1 names one device.")
]


@contextmanager
def computing_on(device: str) -> Iterator[list[Any]]:
    """Run a block on the named devices, which it yields, and keep the programs that it compiles."""
    from gbe_jax.cli.compilation import cached_compilation
    from gbe_jax.mcmc.devices import find_devices, running_on

    devices = find_devices(device)
    with cached_compilation(), running_on(devices):
        yield devices
