"""A fit, as everything downstream sees it and as it is saved."""

import json
import os
from dataclasses import asdict, dataclass
from dataclasses import field as attribute
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from gbe_jax._version import __version__
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.fields.additive import AdditiveField
from gbe_jax.fields.base import Field
from gbe_jax.fields.discrepancy import Discrepancy
from gbe_jax.fields.misorientation import MisorientationField
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.fields.traced import TracedField
from gbe_jax.inference.comparison import Comparison
from gbe_jax.io.netcdf import read_tree, to_inference_data, write_tree

FORMAT_VERSION = 2
POSTERIOR_FILE = "posterior.nc"

_FIELDS: dict[str, type[Field]] = {
    "symmetric": SymmetricField,
    "misorientation": MisorientationField,
    "traces": TracedField,
    "additive": AdditiveField,
}
_JUNCTION_DIMS = {
    "orientations": ("junction", "grain", "crystal_axis", "sample_axis"),
    "normals_sample": ("junction", "boundary", "sample_axis"),
    "lines_sample": ("junction", "sample_axis"),
    "standard_errors": ("junction", "boundary"),
    "grain_ids": ("junction", "grain"),
    "positions": ("junction", "sample_axis"),
    "lengths": ("junction",),
    "sources": ("junction",),
    "contrast_errors": ("junction",),
    "misorientations": ("junction", "boundary", "crystal_axis", "other_crystal_axis"),
    "angles": ("junction", "grain"),
    "sectioned": ("junction",),
    "traces": ("junction", "boundary", "sample_axis"),
    "normals": ("junction", "boundary", "sample_axis"),
    "planes": ("junction", "boundary", "crystal_axis"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted field with its draws and its data. Get one with `Fit.open`.

    Attributes:
        field: the basis that the coefficients belong to.
        posterior: `beta` and the model's other variables; one chain of one draw for a mode.
        sample_stats: what the sampler did at each draw; empty for a mode.
        fixed: what the model settled before sampling. Its `junction` coordinate holds the
            numbers of the used junctions, counted from 1 among all of them.
        junctions: all the junctions that were given; for the misorientation model, their angles.
        used: which of them were fitted.
        settings: the arguments of the fit, with the defaults filled in.
        format_version: of the release that made the fit. It is saved again under the same.
        maps: the pictures and the measures of any maps, as `outline` gives them.
    """

    field: Field
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    fixed: xr.Dataset
    junctions: Junctions | Dihedrals
    used: Bool[np.ndarray, "junction"]
    settings: dict[str, Any]
    format_version: int = FORMAT_VERSION
    maps: xr.Dataset = attribute(default_factory=xr.Dataset)

    @classmethod
    def open(cls, source: Any) -> Self:
        """View what `gbe_jax.fit` returned, or load a `posterior.nc` or the folder that has one."""
        if isinstance(source, cls):
            return source
        if isinstance(source, str | os.PathLike):
            path = Path(source) / POSTERIOR_FILE if Path(source).is_dir() else Path(source)
            if not path.is_file():
                raise InputError(f"{path} does not exist. Name a folder that `gbe-jax fit` wrote.")
            return cls._from_tree(read_tree(path), str(path))
        tree = source.to_datatree() if hasattr(source, "to_datatree") else source
        if not isinstance(tree, xr.DataTree):
            raise InputError(
                f"expected what gbe_jax.fit returns, or the path of a saved fit, "
                f"but got {type(source).__name__}"
            )
        return cls._from_tree(tree, "the InferenceData")

    @property
    def coefficients(self) -> Float[np.ndarray, "draw coefficient"]:
        """The draws of β, chain after chain."""
        beta = self.posterior["beta"]
        leading = [dim for dim in ("chain", "draw") if dim in beta.dims]
        return beta.transpose(*leading, ...).to_numpy().reshape(-1, self.field.num_coefficients)

    @property
    def discrepancy(self) -> Discrepancy:
        return Discrepancy.of(self.field, self.fixed)

    @property
    def triples(self) -> Junctions:
        """The used junctions, of a model that takes their planes."""
        if not isinstance(self.junctions, Junctions):
            raise InputError(
                f"this needs the boundaries' planes, but a {self.model} fit has only angles"
            )
        return self.junctions[self.used]

    @property
    def dihedrals(self) -> Dihedrals:
        """The used junctions, of the misorientation model."""
        if not isinstance(self.junctions, Dihedrals) or self.model != "misorientation":
            raise InputError(f"this needs a misorientation fit, and not a {self.model} one")
        return self.junctions[self.used]

    @property
    def pulls(self) -> Float[np.ndarray, "junction"]:
        """The share of each used junction's distance from 120° that the fit took to be missing.

        Only release 0.2 has any. It did not undo a map's rounding, and learned this instead.
        """
        blurs = np.nan_to_num(np.mean(self.dihedrals.standard_errors**2, axis=1))
        resolution = float(np.mean(self.posterior.get("resolution_degrees", np.inf)))
        return self.dihedrals.sectioned * blurs / (blurs + resolution**2)

    @property
    def symmetry(self) -> str:
        return self.junctions.symmetry

    @property
    def model(self) -> str:
        return self.field.name

    @property
    def is_map(self) -> bool:
        return bool(self.settings["map"])

    @property
    def held_out(self) -> Comparison | None:
        """The model's own estimate of how it predicts against a constant energy, if it has one."""
        if "held_out_ratio" not in self.fixed:
            return None
        return Comparison(self.fixed["held_out_ratio"].item(), self.fixed["held_out_error"].item())

    @property
    def is_settled(self) -> bool | None:
        """Whether what was iterated before sampling converged, if the model iterates."""
        return bool(self.fixed["is_settled"]) if "is_settled" in self.fixed else None

    def to_tree(self) -> xr.DataTree:
        """The groups of `posterior.nc`."""
        label = {
            "inference_library": "gbe-jax",
            "inference_library_version": __version__,
            "format_version": self.format_version,
        }
        arrays = {name: (_JUNCTION_DIMS[name], at) for name, at in self.junctions.arrays().items()}
        junctions = xr.Dataset(
            arrays | {"used": ("junction", self.used.astype(np.int8))},
            coords={"junction": np.arange(1, len(self.junctions) + 1)},
            attrs={
                "symmetry": self.symmetry,
                "read_as": json.dumps(asdict(self.junctions.read_as)),
            },
        )
        groups = {
            "/": xr.Dataset(attrs=label),
            "posterior": self.posterior.assign_attrs(label, settings=json.dumps(self.settings)),
            "field": self.field.to_dataset(),
            "junctions": junctions,
        }
        # ArviZ drops groups without variables, so the file leaves them out too.
        optional = {"sample_stats": self.sample_stats, "fixed": self.fixed, "maps": self.maps}
        return xr.DataTree.from_dict(
            groups | {name: group for name, group in optional.items() if group}
        )

    def to_inference_data(self) -> Any:
        """The fit as the installed ArviZ's InferenceData."""
        return to_inference_data(self.to_tree())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the netCDF file that `Fit.open` and ArviZ read."""
        write_tree(self.to_tree(), path)

    @classmethod
    def _from_tree(cls, tree: xr.DataTree, origin: str) -> Self:
        groups = {name: node.to_dataset() for name, node in tree.children.items()}
        version = _known_format(groups.get("posterior", tree).attrs | tree.attrs, origin)
        try:
            settings = json.loads(groups["posterior"].attrs["settings"])
            saved = groups["junctions"]
            arrays: dict[str, Any] = {
                name: saved[name].to_numpy() for name in _JUNCTION_DIMS if name in saved
            }
            read_as = Conventions(**json.loads(saved.attrs["read_as"]))
            arrays["symmetry"] = saved.attrs["symmetry"]
            if "angles" in saved:  # release 0.2 did not have these
                arrays.setdefault("contrast_errors", np.full(len(saved["angles"]), np.nan))
            fit = cls(
                field=_FIELDS[settings["model"]].from_dataset(groups["field"]),
                posterior=groups["posterior"],
                sample_stats=groups.get("sample_stats", xr.Dataset()),
                fixed=groups.get("fixed", xr.Dataset()),
                junctions=Dihedrals(**arrays)
                if "angles" in saved
                else Junctions(**arrays, read_as=read_as),
                used=saved["used"].to_numpy().astype(bool),
                settings=settings,
                format_version=version,
                maps=groups.get("maps", xr.Dataset()),
            )
            _require_sound_draws(fit)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"{origin} is incomplete or damaged: {cause}. Copy it again, or repeat the fit."
            ) from error
        return fit

    def __repr__(self) -> str:
        draws = "mode" if self.is_map else f"{len(self.coefficients)} draws"
        return f"<Fit: {self.model}, {self.used.sum()} junctions, {draws}>"


def _known_format(attributes: dict[Any, Any], origin: str) -> int:
    version = attributes.get("format_version")
    if not isinstance(version, int | np.integer):
        raise InputError(
            f"{origin} is not a fit of junctions: it has no format version. "
            "Use what `gbe-jax fit` wrote or `gbe_jax.fit` returned."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{origin} has format version {version}, which is newer than gbe-jax {__version__} "
            f"can read (up to {FORMAT_VERSION}). Upgrade gbe-jax."
        )
    return int(version)


def _require_sound_draws(fit: Fit) -> None:
    beta = fit.posterior["beta"]
    sizes = [size for dim, size in beta.sizes.items() if dim not in ("chain", "draw")]
    if sizes != [fit.field.num_coefficients] or not beta.size:
        raise ValueError(
            f"beta has shape {beta.shape}, but needs draws of {fit.field.num_coefficients} numbers"
        )
    if not np.isfinite(beta).all():
        raise ValueError("beta holds a NaN or an infinity")
