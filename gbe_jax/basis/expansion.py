"""The engine's field: a sum of terms, with the crystal's symmetry and ξ = γn + ∇ₙγ."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gbe_jax._precision import full_precision
from gbe_jax._pytrees import pytree, static
from gbe_jax.basis import tables, terms
from gbe_jax.basis.field import Field, Group
from gbe_jax.basis.site import Envelope, Site
from gbe_jax.basis.special import Special
from gbe_jax.basis.terms import Level, Term
from gbe_jax.basis.twins import Twin, TwinSteps
from gbe_jax.crystal.embedding import embed, misorientation_zone
from gbe_jax.crystal.phases import NAMELESS, Material
from gbe_jax.crystal.symmetry import laue_name

_RATIO_SPREAD = 0.5  # of the prior of an interface's constant, about the mean energy

# The names under which terms are saved.
_KINDS: dict[str, type[Term]] = {
    "constant": terms.Constant,
    "bumps": terms.Bumps,
    "cones": terms.Cones,
    "ridges": terms.Ridges,
    "groove": terms.Groove,
    "low angles": terms.LowAngles,
    "special": Special,
    "twin steps": TwinSteps,
    "bias": terms.Bias,
}


@pytree
class Expansion(Field):
    """γ = Σ βᵢφᵢ, with the functions of each term in turn.

    The terms of each interface stand together, and begin with its constant.

    Attributes:
        symmetry: that of the main phase, or that of the one interface which `within` gives.
        phases: empty if there is only one.
    """

    terms: tuple[Term, ...]
    symmetry: Any = static()
    phases: Material = static(default=NAMELESS)

    @classmethod
    def join(cls, material: Material, blocks: Mapping[int, Sequence[Term]]) -> Self:
        """From the terms of each interface. The gauge sets the first constant alone."""
        found: list[Term] = []
        for number, (constant, *rest) in blocks.items():
            if found:
                constant = constant.with_levels(scale=_RATIO_SPREAD, centre=1.0, is_learned=False)
            found += [term.with_levels(interface=int(number)) for term in (constant, *rest)]
        return cls(tuple(found), material[0].symmetry, material if material[1:] else NAMELESS)

    @property
    def material(self) -> Material:
        return self.phases or Material.of(self.symmetry)

    @property
    def blocks(self) -> dict[int, slice]:
        owners = self.by_coefficient(lambda level: level.interface)
        places = {
            number: np.flatnonzero(owners == number) for number in dict.fromkeys(owners.tolist())
        }
        return {number: slice(int(own[0]), int(own[-1]) + 1) for number, own in places.items()}

    def within(self, interface: int) -> Self:
        """The terms of one interface, as a field of their own."""
        if not self.phases:
            return self
        own = tuple(x.with_levels(interface=0) for x in self.terms if x.interface == interface)
        self.require(interface)
        return type(self)(own, self.phases.interface(interface).symmetry)

    @property
    def levels(self) -> list[Level]:
        return [level for term in self.terms for level in term.levels]

    @property
    def num_coefficients(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def has_planes(self) -> bool:
        return bool(self.varies_with_plane.any())

    @property
    def varies_with_plane(self) -> Bool[np.ndarray, "coefficient"]:
        return np.concatenate([term.varies_with_plane for term in self.terms])

    @property
    def is_fine(self) -> Float[np.ndarray, "coefficient"]:
        return self.by_coefficient(lambda level: float(level.is_fine))

    @property
    def is_hidden(self) -> Float[np.ndarray, "coefficient"]:
        return self.by_coefficient(lambda level: float(level.is_hidden))

    @property
    def level_numbers(self) -> Int[np.ndarray, "coefficient"]:
        return np.repeat(np.arange(len(self.levels)), [level.size for level in self.levels])

    @property
    def twins(self) -> list[Twin]:
        return [twin for term in self.terms if isinstance(term, TwinSteps) for twin in term.twins]

    def by_coefficient(self, function: Callable[[Level], Any]) -> np.ndarray:
        """A function of each coefficient's level."""
        return np.repeat([*map(function, self.levels)], [level.size for level in self.levels])

    def members(self, name: str) -> Bool[np.ndarray, "coefficient"]:
        return self.by_coefficient(lambda level: level.name == name)

    @partial(jax.jit, static_argnames="interface")
    @full_precision()
    def basis(
        self,
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
        interface: int = 0,
    ) -> Float[Array, "coefficient"]:
        if self.phases:
            return self._widened(self.within(interface).basis(misorientation, normal), interface)
        point = embed(jnp.asarray(misorientation, float), jnp.asarray(normal, float))
        zone = misorientation_zone(self.symmetry)
        operators, probes = (jnp.asarray(array, point.dtype) for array in zone[:2])
        point = operators[jnp.argmax(probes @ point[:9])] @ point
        site = Site.at(point, jnp.zeros((), point.dtype), self.symmetry)
        values = jnp.hstack([term(site) for term in self.terms])
        return self.envelopes(site)[self.level_numbers] * values

    def groups(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"] | None = None,
        interfaces: Int[ArrayLike, "n"] = 0,
    ) -> Iterator[Group]:
        order = int(tangents is not None)
        sites = tables.Sites(misorientations, normals, tangents, order, interfaces=interfaces)
        for interface, rows, group in tables.groups(self, sites, jnp.result_type(float), order):
            yield rows, self._widened(group, interface) if self.phases else group

    def _widened(self, values: Array, interface: int) -> Array:
        """From one interface's functions to all."""
        own = self.blocks[interface]
        ends = own.start, self.num_coefficients - own.stop
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [ends])

    def envelopes(self, site: Site) -> Float[Array, "level"]:
        """Each level's. Twin steps also stand in for all the other terms."""
        elsewhere = 1 - sum(term(site).sum() for term in self.terms if isinstance(term, TwinSteps))
        factors = {each: each(site) for each in dict.fromkeys(x.envelope for x in self.levels)}
        return jnp.stack(
            [
                factors[level.envelope] * (1 if isinstance(term, TwinSteps) else elsewhere)
                for term in self.terms
                for level in term.levels
            ]
        )

    def to_dataset(self) -> xr.Dataset:
        """Each term's arrays, and all else about it as JSON."""
        names, arrays, described = {kind: name for name, kind in _KINDS.items()}, {}, []
        for number, term in enumerate(self.terms):
            own: dict[str, Any] = {"kind": names[type(term)]} | term.definition()
            own["levels"] = [level._asdict() for level in term.levels]
            for name in [name for name in own if isinstance(own[name], np.ndarray)]:
                dims = f"{name}_{number}_row", f"{name}_part"
                arrays[f"{name}_{number}"] = dims[: own[name].ndim], own.pop(name)
            described.append(own)
        attributes = {"symmetry": self.symmetry, "terms": json.dumps(described)}
        attributes |= {"phases": self.phases.to_json()} if self.phases else {}
        return xr.Dataset(
            {"levels": ("coefficient", self.level_numbers), **arrays}, attrs=attributes
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        symmetry, found = laue_name(dataset.attrs["symmetry"]), []
        phases = Material.from_json(dataset.attrs.get("phases", "[]"))
        for number, own in enumerate(json.loads(dataset.attrs["terms"], object_hook=_frozen)):
            own["levels"] = tuple(
                Level(**level | {"envelope": Envelope(*level["envelope"])})
                for level in own["levels"]
            )
            for key, array in dataset.items():
                name, _, owner = str(key).rpartition("_")
                own |= {name: array.to_numpy()} if owner == str(number) else {}
            interface = (phases or Material.of(symmetry)).interface(own["levels"][0].interface)
            found.append(_KINDS[own.pop("kind")].of(interface.symmetry, **own))
        return cls(tuple(found), symmetry, phases)


def _frozen(value: Any) -> Any:
    """With tuples for JSON's lists."""
    if isinstance(value, dict):
        return {name: _frozen(each) for name, each in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
