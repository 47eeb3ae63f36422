"""The engine's field: a sum of terms, with the crystal's symmetry and ξ = γn + ∇ₙγ."""

import json
from collections.abc import Callable, Iterator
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
from gbe_jax.crystal.symmetry import laue_name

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
    """γ = Σ βᵢφᵢ, with the functions of each term in turn. The first is the constant."""

    terms: tuple[Term, ...]
    symmetry: str = static()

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

    @jax.jit
    @full_precision()
    def basis(
        self, misorientation: Float[ArrayLike, "3 3"], normal: Float[ArrayLike, "3"]
    ) -> Float[Array, "coefficient"]:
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
    ) -> Iterator[Group]:
        order = int(tangents is not None)
        sites = tables.Sites(misorientations, normals, tangents, order)
        return tables.groups(self, sites, jnp.result_type(float), lowest=order)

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
        return xr.Dataset(
            {"levels": ("coefficient", self.level_numbers), **arrays}, attrs=attributes
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        symmetry, found = laue_name(dataset.attrs["symmetry"]), []
        for number, own in enumerate(json.loads(dataset.attrs["terms"], object_hook=_frozen)):
            own["levels"] = tuple(
                Level(**level | {"envelope": Envelope(*level["envelope"])})
                for level in own["levels"]
            )
            for key, array in dataset.items():
                name, _, owner = str(key).rpartition("_")
                own |= {name: array.to_numpy()} if owner == str(number) else {}
            found.append(_KINDS[own.pop("kind")].of(symmetry, **own))
        return cls(tuple(found), symmetry)


def _frozen(value: Any) -> Any:
    """With tuples for JSON's lists."""
    if isinstance(value, dict):
        return {name: _frozen(each) for name, each in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
