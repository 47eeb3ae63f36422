"""Several phases: which grain is in which, how they are related, and toy energies between them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gbe_jax._precision import largest
from gbe_jax.basis.field import BoundaryFunction
from gbe_jax.crystal.phases import Interface, Material, phases_of
from gbe_jax.crystal.relationships import familiar_relationships
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.data.junction_set import FROM, INTO
from gbe_jax.data.junctions import Junctions
from gbe_jax.simulation.geometry import turn_normals, turns
from gbe_jax.simulation.microstructures import boundary_kinds
from gbe_jax.simulation.toy_energy import (
    bump,
    family,
    read_shockley,
    sines,
    toy_energy,
    twin_misorientation,
)

_NEXT_PHASE, _INTERPHASE = 0.85, 0.7  # each as a factor on the energy of grain boundaries
_RELATED_SHARE, _RELATED_SCATTER = 0.4, 1.5  # of the junctions that can be; degrees about each axis
_WELL = np.radians(15)


def possible_interfaces(material: Material) -> list[Interface]:
    every = map(material.interface, range(len(material) * (len(material) + 1) // 2))
    return [each for each in every if each.a.is_crystal]


def level(interface: Interface) -> float:
    """The toy energies' factor: 1, 0.85 and so on within each phase, and 0.7 between two."""
    return _INTERPHASE if interface.is_interphase else _NEXT_PHASE ** phases_of(interface.number)[0]


def energies_of(
    material: Material, given: Any, main: BoundaryFunction, has_cusps: bool
) -> tuple[BoundaryFunction, ...]:
    """By interface number: those that are `given` by name, or else toy ones beside `main`."""
    interfaces = possible_interfaces(material)
    if isinstance(given, Mapping):
        found = material.for_each_interface(given, np.array([x.number for x in interfaces]))
    else:
        found = {x.number: given or (_toy(x, has_cusps) if x.number else main) for x in interfaces}
    own = (found.get(number, 1.0) for number in range(max(found) + 1))
    return tuple(_constant(float(each)) if isinstance(each, Real) else each for each in own)  # type: ignore[misc]


def in_phases(
    draw: Callable[[], Junctions], material: Material, rng: np.random.Generator
) -> Junctions:
    """The junctions that `draw` gives, with each grain in a phase at random.

    The grains of a twin or a low-angle boundary stay in the main phase. Where the first two grains
    are of two crystalline phases, some get their most familiar relationship, and half of those
    have their line in its parallel planes.
    """
    junctions = draw()
    count, is_crystal = len(junctions), np.array([phase.is_crystal for phase in material])
    is_special = (
        boundary_kinds(junctions, "annealed" if twin_misorientation(junctions.symmetry) else None)
        != "general"
    )
    ids = rng.integers(len(material), size=(count, 3)) * ~(
        is_special[:, FROM] | is_special[:, INTO]
    )
    is_amorphous = ~is_crystal[ids]
    ids[is_amorphous & (is_amorphous.cumsum(axis=1) > 1)] = 0
    grains, lines, first = (
        x.copy() for x in (junctions.orientations, junctions.lines_sample, junctions.normals_sample)
    )
    is_free = ~is_special.any(axis=1) & (rng.random(count) < _RELATED_SHARE)
    for interface in (
        x for x in possible_interfaces(material) if x.is_interphase and x.b.is_crystal
    ):
        _, matrix, plane = familiar_relationships(interface.a, interface.b)[0]
        rows = np.flatnonzero(is_free & (ids[:, :2] == phases_of(interface.number)).all(axis=1))
        grains[rows, 1] = (
            turns(rng.normal(0, _RELATED_SCATTER, (len(rows), 3))) @ matrix.T @ grains[rows, 0]
        )
        habits = plane @ grains[rows := rows[::2], 0]
        lines[rows] = unit(np.cross(habits, rng.normal(size=habits.shape)))
        level_with = replace(
            junctions[rows], normals_sample=habits[:, None].repeat(3, 1), lines_sample=lines[rows]
        )
        first[rows] = turn_normals(
            level_with, np.radians(np.add([120, 240, 0], rng.normal(0, 10, (len(rows), 1))))
        ).normals_sample
    moved = replace(junctions, orientations=grains, lines_sample=lines, normals_sample=first)
    return moved.in_material(material, ids)


@cache
def _constant(value: float) -> BoundaryFunction:
    return lambda misorientation, normal: value + 0 * normal[0]


@cache
def _toy(interface: Interface, has_cusps: bool) -> BoundaryFunction:
    """Between phases: a dip at each crystal's close-packed planes, and a well at their most
    familiar relationship that is deepest on its parallel planes."""
    if not interface.is_interphase:
        return lambda *at: level(interface) * toy_energy(interface.a.symmetry)(*at)
    groups = [laue_rotations(phase.laue) for phase in (interface.a, interface.b)]
    packed = [
        family((1, 1, 1) if phase.symmetry.startswith("m-3") else (0, 0, 1), group)
        for phase, group in zip((interface.a, interface.b), groups, strict=True)
    ]
    related = familiar_relationships(interface.a, interface.b)[:1]

    def energy(misorientation: Array, normal: Array) -> Array:
        value = level(interface) * (1.05 - 0.15 * bump(packed[0] @ normal, 6).sum())
        for _, matrix, plane in related:
            value *= 1.05 - 0.15 * bump(packed[1] @ (normal @ misorientation), 6).sum()
            variants = groups[0][:, None] @ matrix @ groups[1]
            traces = largest(jnp.einsum("stij,ij->st", variants, misorientation))
            wells = 1 - read_shockley(jnp.sqrt(jnp.maximum(3 - traces, 1e-12)) / _WELL)
            tilts = sines(groups[0] @ plane, normal)
            habits = jnp.maximum(1 - 1.5 * tilts, 0) ** 2 if has_cusps else jnp.exp(-6 * tilts**2)
            value *= 1 - jnp.sum(wells**2 * (0.2 + 0.5 * habits)) / (wells.sum() + 1e-9)
        return value

    return energy
