"""Save a run as it goes, so that it can be picked up after any interruption.

A folder holds `prepared.npz`, `state.npz` and the draws in segments. Each save adds one segment and
then replaces `state.npz`, which lists the segments that count. So no draw is written twice, and the
folder is consistent at every moment. The files hold plain arrays and JSON; nothing is pickled.
"""

import json
import os
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from gbe_jax.errors import InputError
from gbe_jax.io.writers.atomic import atomic_path
from gbe_jax.mcmc.freezing import freeze, thaw

_LEAST_SECONDS = 2.0
_MOST_SHARE_OF_TIME = 0.02
_DAMAGE = OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile


class Snapshot(NamedTuple):
    """A run after some sweeps: the chains' states, and the leaves of each block of draws."""

    sweeps: int
    states: PyTree
    blocks: list[list[np.ndarray]]


class Checkpoint:
    """The checkpoints of one run.

    Args:
        folder: where they are kept.
        identity: all that decides the draws, by name, as JSON values.
        resume: whether to go on from the checkpoint in `folder`, if there is one. Otherwise the
            first save replaces it.
    """

    def __init__(
        self, folder: str | os.PathLike[str], identity: Mapping[str, Any], *, resume: bool
    ) -> None:
        self._folder, self._resume = Path(folder), resume
        self._state_path = self._folder / "state.npz"
        self._identity: dict[str, Any] = {}
        self._segments: list[str] = []
        self._blocks_saved = 0
        self._due = time.monotonic() + _LEAST_SECONDS
        self._earlier = None
        if resume and self._state_path.exists():
            with self._reading(self._state_path) as archive:
                self._earlier = json.loads(archive["header"].item())
        self.require(identity)

    def require(self, identity: Mapping[str, Any]) -> None:
        """Add to the run's identity, and refuse to resume a run that differs in it."""
        self._identity |= json.loads(json.dumps(identity))
        if self._earlier is None:
            return
        differences = [
            f"{name} was {self._earlier['identity'].get(name)} and is now {value}"
            for name, value in self._identity.items()
            if self._earlier["identity"].get(name) != value
        ]
        if differences:
            raise InputError(
                f"cannot resume from {self._folder}: {'; '.join(differences)}. Repeat the earlier "
                "input and settings, or start afresh without resuming."
            )

    def remember(self, work: Callable[[], Any]) -> Any:
        """The work before sampling: as it was saved for this run, or else done and saved."""
        path, identity = self._folder / "prepared.npz", json.dumps(self._identity)
        if self._resume and path.exists():
            with self._reading(path) as archive:
                if archive["identity"].item() == identity:
                    arrays = [archive[f"arr_{place}"] for place in range(len(archive) - 2)]
                    return thaw(json.loads(archive["layout"].item()), arrays)
        result, arrays = work(), []
        if not jax.process_index():
            layout = json.dumps(freeze(result, arrays))
            with atomic_path(path) as scratch:
                np.savez(scratch, *arrays, identity=identity, layout=layout)
        return result

    def restore(self, start: Snapshot) -> Snapshot:
        """The saved run, or `start` if there is none to go on from."""
        leaves, structure = jax.tree.flatten(start.states)
        self.require({"the sampler's state": [f"{leaf.dtype}{leaf.shape}" for leaf in leaves]})
        if self._earlier is None:
            return start
        self._segments = self._earlier["segments"]
        self._blocks_saved = len(self._segments)
        return Snapshot(
            self._earlier["sweeps"],
            jax.tree.unflatten(structure, self._leaves(self._state_path)),
            [self._leaves(self._folder / name) for name in self._segments],
        )

    def is_due(self) -> bool:
        """Whether enough time has passed for another save to cost little."""
        return time.monotonic() >= self._due

    def save(self, snapshot: Snapshot) -> None:
        """Record the run so far. Of several hosts, only the first writes."""
        if jax.process_index():
            return
        began = time.monotonic()
        if fresh := snapshot.blocks[self._blocks_saved :]:
            name = f"draws-{snapshot.sweeps}-{uuid.uuid4().hex[:8]}.npz"
            with atomic_path(self._folder / name) as path:
                np.savez(path, *(np.concatenate(leaf, axis=1) for leaf in zip(*fresh, strict=True)))
            self._segments.append(name)
            self._blocks_saved = len(snapshot.blocks)
        header = {"identity": self._identity, "sweeps": snapshot.sweeps, "segments": self._segments}
        with atomic_path(self._state_path) as path:
            np.savez(path, *jax.tree.leaves(snapshot.states), header=json.dumps(header))
        for path in [*self._folder.glob("draws-*.npz"), *self._folder.glob(".partial-*.npz")]:
            if path.name not in self._segments:
                path.unlink()
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, (ended - began) / _MOST_SHARE_OF_TIME)

    def _leaves(self, path: Path) -> list[np.ndarray]:
        with self._reading(path) as archive:
            return [archive[name] for name in archive if name != "header"]

    @contextmanager
    def _reading(self, path: Path) -> Iterator[Mapping[str, np.ndarray]]:
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                yield archive
        except _DAMAGE as error:
            raise InputError(
                f"cannot resume: {path} is missing or damaged ({error}). "
                f"Delete {self._folder}, or start afresh without resuming."
            ) from error
