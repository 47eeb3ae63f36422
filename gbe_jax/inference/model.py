"""A model: the terms of an energy, and the sources that observe it."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gbe_jax._compilation import quick_jit
from gbe_jax._pytrees import padded_size
from gbe_jax.basis.catalogue import LAW
from gbe_jax.basis.expansion import Expansion
from gbe_jax.crystal.phases import Located
from gbe_jax.data.sections.labels import components
from gbe_jax.inference.design import LEAST_ROWS, Design
from gbe_jax.observations.observation import Observation, Placement
from gbe_jax.observations.source import Rows, Source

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
    """The first source leads: it names the kinds of boundary, and its noise has the plain names.

    Attributes:
        law: the coefficients of the prior's mean, if a law gives it.
    """

    field: Expansion
    sources: tuple[Source, ...]
    law: Float[np.ndarray, "coefficient"] | None = None

    @property
    def num_junctions(self) -> int:
        return max(source.places.max() for source in self.sources) + 1

    def ties(self) -> Int[np.ndarray, "interface"]:
        """For each of the field's interfaces, a label from 0 that it shares with those whose scale
        some chain of junctions ties to its own."""
        numbers = np.vstack([source.interfaces for source in self.sources])
        places = np.zeros(max(self.field.blocks) + 1, int)
        places[[*self.field.blocks]] = range(len(self.field.blocks))
        links = np.unique(places[numbers], axis=0)[:, [0, 1, 1, 2]].reshape(-1, 2)
        return components(links, len(self.field.blocks))

    def seen(self) -> dict[int, Located]:
        """For each of the field's interfaces, as the first source that has it sees it."""
        each = [source.seen() for source in self._covering()]
        own = {n: [x.take(x.interfaces == n) for x in each] for n in self.field.blocks}
        return {n: next(x for x in found if len(x.normals)) for n, found in own.items()}

    def named(self) -> dict[str, Located]:
        """The leader's kinds of boundary, and before its last those of interfaces that it lacks."""
        leader, *others = self._covering()
        *named, last = leader.named().items()
        more = (each for source in others for each in source.named().items())
        return dict(
            [*named, *(x for x in more if x[1].interfaces[0] not in leader.interfaces), last]
        )

    def _covering(self) -> tuple[Source, ...]:
        """The leader, and the next source too if that is needed for some interface."""
        is_enough = set(self.field.blocks) <= set(np.unique(self.sources[0].interfaces))
        return self.sources[: 1 if is_enough else 2]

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
            Located.of(*observed.sites[:2], observed.sites.interfaces),
            np.where(observed.orders == 0, observed.reads, -1),
        )


class Gauge(NamedTuple):
    """Junctions cannot tell the scale, so the constant is set to hold one mean energy at 1.

    The other coefficients, less the centres of their priors, are the *contrasts* x. Interfaces that
    no junction ties to the rest have a mean of their own, and their first contrast has no effect.

    Attributes:
        means: of the basis over the boundaries that the equations see, over that of the constant.
        anchors: that constant, for each set of tied interfaces.
        sets: each coefficient's.
        is_seen: 0 for a coefficient that the likelihood leaves alone, and otherwise 1.
        law: the place of the coefficient that is a law's weight, and the law's own coefficients.
    """

    means: Float[Array, "set coefficient"]
    anchors: Int[Array, "set"]
    sets: Int[Array, "coefficient"]
    centres: Float[Array, "coefficient"]
    is_seen: Float[Array, "coefficient"]
    law: tuple[Int[Array, ""], Float[Array, "coefficient"]] | None = None

    @classmethod
    def of(cls, model: Model, tables: list[Tabulated]) -> Self:
        field = model.field
        sets = np.repeat(model.ties(), [own.stop - own.start for own in field.blocks.values()])
        anchors, is_seen = np.unique(sets, return_index=True)[1], 1 - field.is_hidden
        total = sum(np.asarray(table.sums)[1] for table in tables) * is_seen
        total[anchors] = np.maximum(total[anchors], 1e-9)  # a set may lie in later batches alone
        means = (sets == sets[anchors, None]) * total / total[anchors, None]
        centres = field.by_coefficient(lambda level: float(level.centre))
        law = None
        if model.law is not None:
            law = field.members(LAW).argmax(), model.law.copy()
            law[1][anchors] -= means @ model.law
            centres = centres + centres[law[0]] * law[1]
        return cls(*jax.device_put((means, anchors, sets, centres, is_seen, law)))

    def change(self, contrasts: Float[Array, "contrast ..."]) -> Float[Array, "coefficient ..."]:
        """Of β, for a change of the contrasts."""
        change = jnp.concatenate([0 * contrasts[:1], contrasts])
        if self.law:
            change += jnp.tensordot(self.law[1], change[self.law[0]], 0)
        return change.at[self.anchors].add(-self.means @ change)

    def coefficients(self, contrasts: Float[Array, "contrast"]) -> Float[Array, "coefficient"]:
        return self.change(contrasts).at[0].add(1) + self.centres

    def contrasts(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, "contrast"]:
        """The inverse of that, for coefficients of any scale."""
        change = self.rescaled(coefficients) - self.centres
        return (change - change[self.law[0]] * self.law[1] if self.law else change)[1:]

    def rescaled(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, "coefficient"]:
        wanted = self.means[:, 0] + self.means @ self.centres
        return coefficients * (wanted / (self.means @ coefficients))[self.sets]

    def centred(self, rows: Float[Array, "n coefficient"]) -> Float[Array, "n coefficient"]:
        """The transpose of `change`, before the first coefficient is dropped."""
        for anchor, means in zip(self.anchors, self.means.astype(rows.dtype), strict=True):
            rows -= rows[:, anchor, None] * means[None]
        return (
            rows.at[:, self.law[0]].add(rows @ self.law[1].astype(rows.dtype)) if self.law else rows
        )

    def slopes(self, by_coefficient: Float[Array, "n coefficient"]) -> Float[Array, "n contrast"]:
        return self.centred(by_coefficient)[:, 1:]


_pull_back = quick_jit(Design.pull_back, effort="loops")
