"""Run Markov chains: vmapped on a device, sharded over devices, a block of sweeps at a time.

The key of a sweep follows from the seed, the chain and the sweep's number alone. So the draws do
not depend on how the sweeps fall into blocks, on where a chain runs, or on interruptions.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.errors import InputError, whole_number
from gbe_jax.mcmc.checkpoint import Checkpoint, Snapshot
from gbe_jax.mcmc.devices import BY_CHAIN, SHARED, Device, agree, chain_mesh, gather, scatter
from gbe_jax.threads import single_threaded_blas

Init = Callable[[PRNGKeyArray, PyTree], Any]
Sweep = Callable[[PRNGKeyArray, Any, PyTree], tuple[Any, PyTree]]

_LONGEST_BLOCK = 64
_BLOCK_SECONDS = 0.5  # Ctrl-C and the progress bar wait for the end of a block


@single_threaded_blas()  # JAX factors matrices with SciPy's LAPACK
def run_chains(
    key: PRNGKeyArray,
    init: Init | PyTree,
    sweep: Sweep,
    data: PyTree,
    *,
    num_chains: int,
    num_warmup: int,
    num_draws: int,
    devices: Sequence[Device] | None = None,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
    vectorize: bool = True,
    watch: Callable[[PyTree], None] | None = None,
    wanted: Callable[[PyTree], int] | None = None,
) -> PyTree:
    """Draw from chains that start apart. Follows the caller's precision.

    Args:
        key: the source of all randomness.
        init: (key, data) → the state of one chain, a pytree of arrays. Or the states themselves,
            stacked by chain.
        sweep: (key, state, data) → (state, draw), for one chain.
        data: arrays that the chains share.
        num_chains: how many chains to run.
        num_warmup: sweeps to discard.
        num_draws: sweeps to keep after those.
        devices: where to run; by default on all of JAX's default devices.
        progress: whether to show a progress bar on standard error.
        checkpoint: where to save the run now and then, and to pick it up from.
        vectorize: whether a device's chains move in step, sharing each pass over the data.
            Otherwise they take turns, and none waits for another's inner loops.
        watch: sees the chains' states after each block, and may raise to end a hopeless run.
        wanted: sees the draws once they are made, and says how many each chain should have. If that
            is more, the chains go on, and it is asked again.

    Returns:
        The pytree of a draw, with NumPy leaves of shape (chain, draw, ...).
    """
    whole_number("chains", num_chains, least=1)
    total = whole_number("warmup", num_warmup, least=0) + whole_number("draws", num_draws, least=1)
    mesh = chain_mesh(devices, num_chains)
    # Devices take equal shares, so the last may repeat chains, which are dropped again.
    lanes = np.arange(-(-num_chains // mesh.size) * mesh.size) % num_chains
    chains = scatter(lanes, mesh, BY_CHAIN)
    seed, data = scatter((_key_data(key), data), mesh, SHARED)

    def fetch(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[:num_chains], gather(tree, mesh))

    first = fetch(start_chains(init, mesh, seed, chains, data)) if callable(init) else init
    start = Snapshot(0, first, [])
    done, state, kept = checkpoint.restore(start) if checkpoint else start
    if agree(done, mesh) != done:
        raise InputError("the hosts see different checkpoints: give them a folder that they share")
    states = scatter(jax.tree.map(lambda leaf: leaf[lanes], state), mesh, BY_CHAIN)
    length = 1
    advance = partial(advance_chains, sweep, mesh, seed, chains, vectorize=vectorize)
    states, block = advance(states, data, done, 0)  # compiles, and shows the shape of a draw
    structure = jax.tree.structure(block)

    with _progress_bar(progress, num_warmup) as show:
        while True:
            show(min(done, total), total)
            if done >= total:
                leaves = (np.concatenate(blocks, axis=1) for blocks in zip(*kept, strict=True))
                draws = jax.tree.unflatten(
                    structure, [at[:, : total - num_warmup] for at in leaves]
                )
                if not wanted or (more := num_warmup + wanted(draws)) <= total:
                    return draws
                total = more
                continue
            length = min(length, (num_warmup if done < num_warmup else total) - done)
            began = time.monotonic()
            states, block = jax.block_until_ready(advance(states, data, done, length))
            seconds = agree(time.monotonic() - began, mesh)
            if watch:
                watch(fetch(states))
            if done >= num_warmup:
                kept.append([leaf[:, :length].copy() for leaf in jax.tree.leaves(fetch(block))])
            done += length
            length = int(np.clip(length * _BLOCK_SECONDS / (seconds + 1e-6), 1, _LONGEST_BLOCK))
            if checkpoint and agree(done == total or checkpoint.is_due(), mesh):
                checkpoint.save(Snapshot(done, fetch(states), kept))


@partial(quick_jit, static_argnums=(0, 1))
@full_precision()
def start_chains(
    init: Init, mesh: Mesh, seed: Array, chains: Int[Array, "chain"], data: PyTree
) -> PyTree:
    """The first state of each numbered chain."""

    def on_device(chains: Array, seed: Array, data: PyTree) -> PyTree:
        return jax.vmap(init, (0, None))(_keys(seed, chains, 0), data)

    return _spread(on_device, mesh)(chains, seed, data)


@partial(quick_jit, effort="steps", static_argnums=(0, 1), static_argnames="vectorize")
@full_precision()
def advance_chains(
    sweep: Sweep,
    mesh: Mesh,
    seed: Array,
    chains: Int[Array, "chain"],
    states: PyTree,
    data: PyTree,
    done: Int[ArrayLike, ""],
    length: Int[ArrayLike, ""],
    vectorize: bool = True,
) -> tuple[PyTree, PyTree]:
    """Make `length` sweeps after the first `done`. Their draws lead a buffer of fixed size.

    The length is traced, so blocks of every length run one compiled loop and round alike.
    """

    @jax.jit  # so that it is traced only once
    def step(keys: PRNGKeyArray, states: PyTree, data: PyTree) -> tuple[PyTree, PyTree]:
        if vectorize:
            return jax.vmap(sweep, (0, 0, None))(keys, states, data)
        return jax.lax.map(lambda chain: sweep(chain[0], chain[1], data), (keys, states))

    def on_device(own: PyTree, seed: Array, data: PyTree, done: Array, length: Array) -> PyTree:
        chains, states = own

        def record(index: Array, carry: PyTree) -> PyTree:
            states, draw = step(_keys(seed, chains, done + index + 1), carry[0], data)
            return states, jax.tree.map(lambda all, one: all.at[:, index].set(one), carry[1], draw)

        buffers = jax.tree.map(
            lambda one: jnp.zeros((len(chains), _LONGEST_BLOCK, *one.shape[1:]), one.dtype),
            step.eval_shape(_keys(seed, chains, 0), states, data)[1],
        )
        return jax.lax.fori_loop(0, length, record, (states, buffers))

    return _spread(on_device, mesh)((chains, states), seed, data, done, length)


def _spread(on_device: Callable[..., PyTree], mesh: Mesh) -> Callable[..., PyTree]:
    """Split the first argument by chain. Devices never wait for each other's inner loops."""
    if mesh.size == 1:
        return on_device
    return lambda own, *shared: jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(BY_CHAIN, *[SHARED] * len(shared)),
        out_specs=BY_CHAIN,
        check_vma=False,
    )(own, *shared)


def _key_data(key: PRNGKeyArray) -> np.ndarray:
    return np.asarray(jax.random.key_data(key))


def _keys(seed: Array, chains: Array, number: ArrayLike) -> PRNGKeyArray:
    key = jax.random.fold_in(jax.random.wrap_key_data(seed), number)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, chains)


@contextmanager
def _progress_bar(shown: bool, num_warmup: int) -> Iterator[Callable[[int, int], None]]:
    if not shown:
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True, force_jupyter=False)  # in a notebook, Rich would want widgets
    with Progress(*columns, console=console, refresh_per_second=2) as bar:
        task = bar.add_task("")
        yield lambda done, total: bar.update(
            task,
            completed=done,
            total=total,
            description="warming up" if done < num_warmup else "sampling",
        )
