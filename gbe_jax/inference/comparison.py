"""Samples that were compared, as everything downstream sees them and as they are saved."""

import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from jaxtyping import Float

from gbe_jax.basis.discrepancy import Discrepancy
from gbe_jax.basis.expansion import Expansion
from gbe_jax.crystal.phases import Located
from gbe_jax.errors import InputError
from gbe_jax.inference.results import COMPARISON, LABEL, Fit, open_groups

_KIND_DIMS = (
    ("member", "crystal_axis", "other_crystal_axis"),
    ("member", "crystal_axis"),
    ("member",),
)


@dataclass(frozen=True, eq=False, repr=False)
class Compared:
    """Energies are relative to each sample's own mean over the general boundaries of all.

    Attributes:
        posterior: `beta`, along `sample` too, and the scales of the levels.
        samples: for each, its discrepancy, its `estimate` and its noise.
        kinds: some boundaries of each kind that the samples have.
        differences: what `differences.csv` holds, along `sample` and `boundary`.
        record: the content of `summary.json`.
    """

    field: Expansion
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    samples: list[xr.Dataset]
    kinds: dict[str, Located]
    differences: xr.Dataset
    record: dict[str, Any]

    @classmethod
    def open(cls, source: Any) -> Self:
        """View what `gbe_jax.compare` returned, or load it."""
        if isinstance(source, cls):
            return source
        groups, _, origin = open_groups(source)
        try:
            posterior, saved = groups["posterior"], groups["kinds"]
            located = Located(*(saved[name].to_numpy() for name in Located._fields))
            owners = saved["owner"].to_numpy()
            return cls(
                field=Expansion.from_dataset(groups["field"]),
                posterior=posterior,
                sample_stats=groups["sample_stats"],
                samples=[groups[f"sample_{at + 1}"] for at in range(posterior.sizes["sample"])],
                kinds={
                    str(x): located.take(owners == at) for at, x in enumerate(saved["kind"].values)
                },
                differences=groups[COMPARISON],
                record=json.loads(posterior.attrs["record"]),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{origin} is no whole comparison ({error}). Copy it again, or repeat it."
            ) from error

    @property
    def names(self) -> list[str]:
        return self.posterior["sample"].to_numpy().tolist()

    @property
    def coefficients(self) -> Float[np.ndarray, "sample draw coefficient"]:
        beta = self.posterior["beta"].transpose("sample", ...).to_numpy()
        return beta.reshape(len(beta), -1, beta.shape[-1])

    @property
    def discrepancies(self) -> list[Discrepancy]:
        """Of each sample, less the part that cancels in a difference."""
        return [Discrepancy.of(self.field, each) for each in self.samples]

    def to_tree(self) -> xr.DataTree:
        """The groups of `posterior.nc`."""
        members = Located.concatenate(self.kinds.values())
        kinds = xr.Dataset(
            dict(zip(Located._fields, zip(_KIND_DIMS, members, strict=True), strict=True))
        )
        sizes = [len(each.normals) for each in self.kinds.values()]
        return xr.DataTree.from_dict(
            {
                "/": xr.Dataset(attrs=LABEL),
                "posterior": self.posterior.assign_attrs(LABEL, record=json.dumps(self.record)),
                "sample_stats": self.sample_stats,
                "field": self.field.to_dataset(),
                "kinds": kinds.assign(
                    owner=("member", np.repeat(range(len(sizes)), sizes)), kind=[*self.kinds]
                ),
                COMPARISON: self.differences,
                **{f"sample_{at}": each for at, each in enumerate(self.samples, start=1)},
            }
        )


def open_result(source: Any) -> Fit | Compared:
    """A `Fit` or a `Compared`, whichever it is."""
    if isinstance(source, Fit | Compared):
        return source
    opened = open_groups(source)
    return (Compared if COMPARISON in opened.groups else Fit).open(opened)
