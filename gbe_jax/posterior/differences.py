"""Each later sample's energy less the first's, at boundaries and over groups of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax.basis.discrepancy import Discrepancy
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.phases import Located
from gbe_jax.errors import InputError
from gbe_jax.inference.comparison import Compared
from gbe_jax.posterior.basis import as_names
from gbe_jax.posterior.tidy import HALF_WIDTH, Prediction

UNITS = "general boundaries"
_MOST_DRAWS, _BOUNDARIES_A_CALL = 1000, 4096


class Changes(NamedTuple):
    """At some boundaries, or as means over groups of them.

    Attributes:
        energies: the posterior means.
        deviations: draws of the smooth part of each difference, less its mean.
        unresolved: the standard deviation of the rest. Within a group it is taken not to cancel.
    """

    energies: Float[np.ndarray, "sample n"]
    deviations: Float[np.ndarray, "later draw n"]
    unresolved: Float[np.ndarray, "later n"]

    @property
    def means(self) -> Float[np.ndarray, "later n"]:
        return self.energies[1:] - self.energies[0]

    @property
    def spreads(self) -> Float[np.ndarray, "later n"]:
        return np.hypot(self.deviations.std(axis=1), self.unresolved) + 1e-12

    @property
    def half_widths(self) -> Float[np.ndarray, "later n"]:
        """Of the 95% intervals."""
        return HALF_WIDTH * self.spreads

    def limit(self, chance: float) -> float:
        """The deviations that any of these differences strays from its mean with this chance."""
        white = np.random.default_rng(0).normal(size=self.deviations.shape)
        scores = np.abs(self.deviations + white * self.unresolved[:, None]) / self.spreads[:, None]
        return float(np.quantile(scores.max(axis=(0, 2)), 1 - chance))

    def to_dataset(self, names: Sequence[str]) -> xr.Dataset:
        """With the 95% interval of each by itself."""
        means, reach = self.means, self.half_widths
        columns = {"difference": means, "lower": means - reach, "upper": means + reach}
        table = {name: (("sample", "boundary"), each) for name, each in columns.items()}
        return xr.Dataset(table, {"sample": np.array(names[1:], str)}, {"units": UNITS})


def changes(compared: Compared, located: Located, owners: np.ndarray | None = None) -> Changes:
    """At each boundary, or as the mean of those that have each of the `owners`, from 0."""
    field, draws = compared.field, compared.coefficients
    owners = np.arange(len(located.normals)) if owners is None else owners
    means, sizes = draws.mean(axis=1), np.bincount(owners)
    sums = np.zeros((len(sizes), field.num_coefficients))
    unresolved = np.zeros((len(sizes), len(draws)))
    with jax.enable_x64(True):
        parts = jax.device_put((compared.discrepancies, means))
        for rows, values in field.groups(*located[:2], interfaces=located.interfaces):
            np.add.at(sums, owners[rows], np.asarray(values)[: len(rows)])
            np.add.at(
                unresolved, owners[rows], np.asarray(_unresolved(*parts, values))[: len(rows)]
            )
    basis, unresolved = sums.T / sizes, unresolved.T / sizes
    some = draws[:, :: -(-draws.shape[1] // _MOST_DRAWS)] - means[:, None]
    energies = np.maximum(means @ basis, 0)
    return Changes(energies, (some[1:] - some[0]) @ basis, np.hypot(unresolved[1:], unresolved[0]))


def changes_of_kinds(compared: Compared, kinds: Sequence[Located]) -> Changes:
    owners = np.repeat(np.arange(len(kinds)), [len(each.normals) for each in kinds])
    return changes(compared, Located.concatenate(kinds), owners)


def predict_differences(
    compared: Compared, asked: Any, c_over_a: float | None = None
) -> xr.Dataset:
    """What `predict` gives for a comparison. Junctions stand for their boundaries, as measured."""
    material = compared.field.material
    if names := as_names(asked):
        asked = Boundaries.from_names(names, symmetry=material, c_over_a=c_over_a)
    boundaries = getattr(asked, "boundaries", asked)
    if not isinstance(boundaries, Boundaries) or not len(boundaries):
        raise InputError(f"expected names, Boundaries or Junctions, not {type(asked).__name__}")
    located, starts = boundaries.located(material), range(0, len(boundaries), _BOUNDARIES_A_CALL)
    parts = (changes(compared, located.take(slice(at, at + _BOUNDARIES_A_CALL))) for at in starts)
    table = xr.concat([each.to_dataset(compared.names) for each in parts], "boundary")
    table = table.assign_coords(name=("boundary", names)) if names else table
    return Prediction(table.data_vars, table.coords, table.attrs)


def difference_columns(differences: xr.Dataset) -> dict[str, np.ndarray]:
    """A row for each boundary, in order, and the same again for each further sample."""
    table = xr.Dataset(differences.data_vars, differences.coords).to_dataframe(
        ["sample", "boundary"]
    )
    columns = ["difference", "lower", "upper", *(["name"] if "name" in table else []), "sample"]
    return {name: column.to_numpy() for name, column in table.reset_index()[columns].items()}  # type: ignore[misc]


@quick_jit
def _unresolved(discrepancies: list[Discrepancy], means: Array, values: Array) -> Array:
    pairs = zip(discrepancies, means, strict=True)
    return jnp.column_stack([each.deviation(values, values @ mean) for each, mean in pairs])
