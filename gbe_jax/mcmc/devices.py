"""Choose devices, and move chains onto and off them."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from gbe_jax.errors import InputError, require_choice

Device = Any  # JAX does not export its device class for type checkers

BY_CHAIN = PartitionSpec("chain")
SHARED = PartitionSpec()

_PLATFORMS = ("auto", "cpu", "gpu", "cuda")


def find_devices(device: str = "auto") -> list[Device]:
    """The devices that a name stands for: 'auto', all of 'cpu' or 'gpu', or one, as in 'gpu:1'."""
    platform, numbered, number = device.partition(":")
    require_choice("device", platform, _PLATFORMS)
    try:
        devices = jax.devices(None if platform == "auto" else platform)
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {platform} device here. Use the device 'auto'; for an NVIDIA GPU, "
            "check its driver and run pip install '.[cuda]' in the gbe-jax folder"
        ) from error
    if not numbered:
        return devices
    choices = {f"{platform}:{index}": found for index, found in enumerate(devices)}
    require_choice("device", f"{platform}:{number}", choices)
    return [choices[device]]


def join_hosts(coordinator: str | None, num_hosts: int, index: int) -> None:
    """Connect to the other hosts of a run, if it has any. The first listens at `coordinator`."""
    if (coordinator, num_hosts, index) == (None, 1, 0):
        return
    if not (re.fullmatch(r".+:\d{1,5}", coordinator or "") and 0 <= index < num_hosts):
        raise InputError(
            "to share a run, give every host the same --coordinator HOST:PORT and --hosts N, "
            "and a --host-index of its own from 0 to N - 1"
        )
    jax.distributed.initialize(
        coordinator,
        num_hosts,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,  # JAX would listen on every interface
    )


def running_on(devices: Sequence[Device] | None) -> AbstractContextManager[Any]:
    """A context in which work outside the chains runs on this host's first of `devices`."""
    local = (found for found in devices or () if found.process_index == jax.process_index())
    first = next(local, None)
    return nullcontext() if first is None else jax.default_device(first)


def chain_mesh(devices: Sequence[Device] | None, num_chains: int) -> Mesh:
    """A line of devices to spread chains along. Across hosts, every device has to take part."""
    chosen = list(devices or jax.devices())
    if jax.process_count() == 1:
        chosen = chosen[:num_chains]
    return Mesh(np.array(chosen), ("chain",))


def scatter(tree: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    """Put arrays that every host holds whole on the devices, split `BY_CHAIN` or `SHARED`."""
    sharding = NamedSharding(mesh, spec)
    if not mesh.is_multi_process:
        return jax.device_put(tree, sharding)

    def place(leaf: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(place, jax.tree.map(np.asarray, tree))


def gather(tree: PyTree, mesh: Mesh) -> PyTree:
    """Whole NumPy arrays on every host, from arrays that are split by chain."""
    if mesh.is_multi_process:
        return multihost_utils.process_allgather(tree, tiled=True)
    return jax.device_get(tree)


def agree(value: float, mesh: Mesh) -> float:
    """The first host's value, so that hosts whose clocks differ still take the same steps."""
    if mesh.is_multi_process:
        return multihost_utils.broadcast_one_to_all(np.asarray(value)).item()
    return value
