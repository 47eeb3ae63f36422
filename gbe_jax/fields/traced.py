"""A misorientation field, with what the traces of a section add about the plane."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float

from gbe_jax._precision import full_precision
from gbe_jax.fields.base import capillarity
from gbe_jax.fields.misorientation import MisorientationField
from gbe_jax.fields.symmetric import SymmetricField

_PREFIX = "planes_"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TracedField:
    """The sum of two fields. Twins keep the first alone, since their traces are not used."""

    name: ClassVar[str] = "traces"

    base: MisorientationField
    planes: SymmetricField

    @property
    def num_coefficients(self) -> int:
        return self.base.num_coefficients + self.planes.num_coefficients

    @full_precision()
    def energy(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, ""]:
        base, planes = (each.basis(misorientation, normal) for each in (self.base, self.planes))
        return self._join(base, base, planes) @ jnp.asarray(coefficients, float)

    def capillarity(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, "3"]:
        return capillarity(lambda *at: self.energy(coefficients, *at), misorientation, normal)

    def design(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"],
    ) -> tuple[Float[Array, "n coefficient"], Float[Array, "n coefficient"]]:
        base, planes = (
            each.design(misorientations, normals, tangents) for each in (self.base, self.planes)
        )
        return self._join(base[0], base[0], planes[0]), self._join(base[0], base[1], planes[1])

    def values(
        self, misorientations: Float[ArrayLike, "n 3 3"], normals: Float[ArrayLike, "n 3"]
    ) -> Float[Array, "n coefficient"]:
        base = jnp.asarray(self.base.values(misorientations, normals))
        return self._join(base, base, self.planes.values(misorientations, normals))

    def to_dataset(self) -> xr.Dataset:
        planes = self.planes.to_dataset()
        planes = planes.rename({name: f"{_PREFIX}{name}" for name in [*planes, *planes.dims]})
        base = self.base.to_dataset().assign(planes.data_vars)
        return base.assign_attrs({_PREFIX + name: value for name, value in planes.attrs.items()})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        def own(named: object) -> dict[str, np.ndarray]:
            items = dict(named).items()  # type: ignore[call-overload]
            return {key.removeprefix(_PREFIX): at for key, at in items if key.startswith(_PREFIX)}

        planes = xr.Dataset(own(dataset.data_vars), attrs=own(dataset.attrs))
        return cls(MisorientationField.from_dataset(dataset), SymmetricField.from_dataset(planes))

    def _join(self, values: Array, base: Array, planes: Array) -> Array:
        """The two bases side by side. The base's `values` tell which boundaries are twins."""
        first_twin = self.base.num_coefficients - self.base.num_twin_energies
        is_twin = jnp.any(values[..., first_twin:] > 0, axis=-1, keepdims=True)
        return jnp.concatenate([base, jnp.where(is_twin, 0, planes)], axis=-1)
