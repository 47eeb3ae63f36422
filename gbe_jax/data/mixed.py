"""Junctions of one material, of which some have their normals and the rest only their angles."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Int

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.phases import Material
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.phases import NOT_CHOSEN


@dataclass(frozen=True, eq=False)
class Mixed:
    """Both kinds, in the order of their inputs. It answers as either kind does."""

    triples: Junctions
    dihedrals: Dihedrals
    is_triple: Bool[np.ndarray, "junction"]

    @property
    def symmetry(self) -> str:
        return self.triples.symmetry

    @property
    def material(self) -> Material:
        """Both kinds have the same."""
        return self.triples.material

    @property
    def has_phases(self) -> bool:
        return self.triples.has_phases

    @property
    def grain_phases(self) -> Int[np.ndarray, "junction 3"]:
        return self.weave(self.triples.grain_phases, self.dihedrals.grain_phases)

    @property
    def interfaces(self) -> Int[np.ndarray, "junction 3"]:
        return self.weave(self.triples.interfaces, self.dihedrals.interfaces)

    @property
    def read_as(self) -> Conventions:
        return self.triples.read_as

    def filled(self, name: str) -> np.ndarray:
        return self.weave(self.triples.filled(name), self.dihedrals.filled(name))

    def usable(self) -> Bool[np.ndarray, "junction"]:
        return self.weave(self.triples.usable(), self.dihedrals.usable())

    def faults(self) -> dict[str, Bool[np.ndarray, "junction"]]:
        first, second = self.triples.faults(), self.dihedrals.faults()
        none = np.zeros(len(self.triples), bool), np.zeros(len(self.dihedrals), bool)
        return {
            why: self.weave(first.get(why, none[0]), second.get(why, none[1]))
            for why in first | second
        }

    def triplets(self) -> Int[np.ndarray, "junction"]:
        first = self.triples.triplets()
        labels = self.weave(first, self.dihedrals.triplets() + first.max() + 1)
        return np.argsort(np.argsort(np.unique(labels, return_index=True)[1]))[labels]

    def weave(self, of_triples: np.ndarray, of_dihedrals: np.ndarray) -> np.ndarray:
        """Rows for each kind, as one array."""
        woven = np.concatenate([of_triples, of_dihedrals])
        return woven[np.argsort(np.argsort(~self.is_triple, kind="stable"))]

    def __len__(self) -> int:
        return len(self.is_triple)

    def __getitem__(self, index: Any) -> "Self | Junctions | Dihedrals":
        """Rows of one kind alone come as that kind."""
        rows = np.atleast_1d(np.arange(len(self))[index])
        own = self.weave(np.arange(len(self.triples)), np.arange(len(self.dihedrals)))[rows]
        is_triple = self.is_triple[rows]
        if is_triple.all() or not is_triple.any():
            return (self.triples if is_triple.all() else self.dihedrals)[own]
        return type(self)(self.triples[own[is_triple]], self.dihedrals[own[~is_triple]], is_triple)


AnyJunctions = Junctions | Dihedrals | Mixed


def split(junctions: AnyJunctions) -> tuple[Junctions | None, Dihedrals | None, np.ndarray]:
    """Those with normals, those without, and which rows are the first."""
    if isinstance(junctions, Mixed):
        return junctions.triples, junctions.dihedrals, junctions.is_triple
    if isinstance(junctions, Junctions):
        return junctions, None, np.ones(len(junctions), bool)
    return None, junctions, np.zeros(len(junctions), bool)


def in_phases(junctions: AnyJunctions, material: Material) -> AnyJunctions:
    """With a material's numbers for their phases. If they name none, they are of its main one."""
    if junctions.material == material or not (junctions.has_phases or material[1:]):
        return junctions
    places = np.hstack([material.ids(junctions.material.names), NOT_CHOSEN])
    *kinds, is_triple = split(junctions)
    moved: Any = (
        x if x is None else x.in_material(material, places[x.stated_phases]) for x in kinds
    )
    return join(*moved, is_triple)  # type: ignore[call-arg]


def join(triples: Junctions | None, dihedrals: Dihedrals | None, is_triple: Any) -> AnyJunctions:
    """The inverse of `split`."""
    if triples is not None and dihedrals is not None:
        return Mixed(triples, dihedrals, is_triple)
    only = dihedrals if triples is None else triples
    assert only is not None
    return only
