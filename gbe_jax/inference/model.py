"""A model: the terms of an energy, and the sources that observe it."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax._pytrees import padded_size
from gbe_jax.basis.expansion import Expansion
from gbe_jax.inference.design import LEAST_ROWS, Design
from gbe_jax.observations.observation import Observation, Placement
from gbe_jax.observations.source import Located, Rows, Source

TABLE_ENTRIES = 310_000_000
"""The most that one batch of junctions may take: 24,000 cubic ones with their normals."""


class Batch(NamedTuple):
    """Some junctions of one group. The first batch of a group gives its noise.

    Attributes:
        source: its place in the model.
        rows: among that source's junctions.
        placement: None until a first fit has given one.
    """

    source: int
    group: str
    rows: Rows
    is_first: bool
    placement: Placement | None = None


class Part(NamedTuple):
    """A batch on the device, padded with junctions of no weight. A pytree."""

    design: Design
    observation: Observation


class Tabulated(NamedTuple):
    """A batch's `part`, and what else its table gave.

    Attributes:
        sums: of the basis, under `Observed.shares` and under `Observed.gauge`.
        sites, places: where the energies are read, and which of those each value is; else −1.
    """

    batch: Batch
    part: Part
    sums: Float[Array, "2 coefficient"]
    sites: Located
    places: np.ndarray

    def voting(self, weights: Float[Array, "junction"]) -> Self:
        """With these weights for its junctions."""
        design, observation = self.part
        return self._replace(part=Part(design, replace(observation, weights=weights)))


class Model(NamedTuple):
    """The first source leads: it names the kinds of boundary, and its noise has the plain names."""

    field: Expansion
    sources: tuple[Source, ...]

    @property
    def num_junctions(self) -> int:
        return max(source.places.max() for source in self.sources) + 1

    def batches(self) -> list[Batch]:
        """Each takes every nth junction of its group, so that they are alike."""
        batches = []
        for place, source in enumerate(self.sources):
            most = TABLE_ENTRIES // (source.table_rows * self.field.num_coefficients)
            for name, rows in source.groups().items():
                count = -(-len(rows) // most)
                batches += [Batch(place, name, rows[at::count], not at) for at in range(count)]
        return batches

    def tabulate(self, batch: Batch) -> Tabulated:
        count = len(batch.rows)
        observed = self.sources[batch.source].observe(batch.rows, batch.placement)
        rows = np.arange(padded_size(count, LEAST_ROWS))
        rows, is_real = rows % count, rows < count
        design, observation = Design.of(self.field, observed, rows), observed.observation[rows]
        observation = replace(observation, weights=observation.weights * is_real)
        shares = np.stack([observed.shares[rows], observed.gauge[rows]]) * is_real[:, None]
        return Tabulated(
            batch,
            Part(design, jax.device_put(observation, design.table.device)),
            _pull_back(design, shares),
            (np.asarray(observed.sites.misorientations), np.asarray(observed.sites.normals)),
            np.where(observed.orders == 0, observed.reads, -1),
        )


class Gauge(NamedTuple):
    """Junctions cannot tell the scale, so the constant is set to hold one mean energy at 1.

    The other coefficients, less the centres of their priors, are the *contrasts* x.

    Attributes:
        means: of the basis over the boundaries that the equations see, over that of the constant.
        is_seen: 0 for a coefficient that the likelihood leaves alone, and otherwise 1.
    """

    means: Float[Array, "coefficient"]
    centres: Float[Array, "coefficient"]
    is_seen: Float[Array, "coefficient"]

    @classmethod
    def of(cls, field: Expansion, tables: list[Tabulated]) -> Self:
        is_seen = 1 - field.is_hidden
        total = sum(np.asarray(table.sums)[1] for table in tables) * is_seen
        centres = field.by_coefficient(lambda level: float(level.centre))
        return cls(*jax.device_put((total / total[0], centres, is_seen)))

    def change(self, contrasts: Float[Array, "contrast ..."]) -> Float[Array, "coefficient ..."]:
        """Of β, for a change of the contrasts."""
        return jnp.concatenate([-(self.means[1:] @ contrasts)[None], contrasts])

    def coefficients(self, contrasts: Float[Array, "contrast"]) -> Float[Array, "coefficient"]:
        return self.change(contrasts).at[0].add(1) + self.centres

    def contrasts(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, "contrast"]:
        """The inverse of that, for coefficients of any scale."""
        return (self.rescaled(coefficients) - self.centres)[1:]

    def rescaled(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, "coefficient"]:
        return coefficients * (1 + self.means @ self.centres) / (self.means @ coefficients)

    def slopes(self, by_coefficient: Float[Array, "n coefficient"]) -> Float[Array, "n contrast"]:
        """The transpose of `change`."""
        return (by_coefficient - jnp.outer(by_coefficient[:, 0], self.means))[:, 1:]


_pull_back = quick_jit(Design.pull_back, effort="loops")
