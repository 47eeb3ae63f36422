"""A fit, as everything downstream sees it and as it is saved."""

import json
import os
from dataclasses import asdict, dataclass, replace
from dataclasses import field as attribute
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from gbe_jax._version import __version__
from gbe_jax.basis.discrepancy import Discrepancy
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.field import Field
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.phases import Interface, Material
from gbe_jax.data.comparison import Comparison
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.mixed import AnyJunctions, join, split
from gbe_jax.errors import InputError
from gbe_jax.inference.upgrade import upgrade
from gbe_jax.io.netcdf import read_tree, to_inference_data, write_tree
from gbe_jax.mcmc.convergence import Convergence, assess
from gbe_jax.paper.additive.field import AdditiveField

FORMAT_VERSION = 3
POSTERIOR_FILE = "posterior.nc"
LABEL = {
    "inference_library": "gbe-jax",
    "inference_library_version": __version__,
    "format_version": FORMAT_VERSION,
}

COMPARISON = "differences"
"""The group that only a comparison has."""

_JUNCTION_GROUPS = "junctions", "dihedrals"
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
    "phase_ids": ("junction", "grain"),
    "misorientations": ("junction", "boundary", "crystal_axis", "other_crystal_axis"),
    "angles": ("junction", "grain"),
    "sectioned": ("junction",),
    "traces": ("junction", "boundary", "sample_axis"),
    "normals": ("junction", "boundary", "sample_axis"),
    "planes": ("junction", "boundary", "crystal_axis"),
}


class Opened(NamedTuple):
    groups: dict[str, xr.Dataset]
    version: int
    origin: str


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted field with its draws and its data. Get one with `Fit.open`.

    Attributes:
        field: the basis that the coefficients belong to.
        posterior: `beta` and the model's other variables; one chain of one draw for a mode.
        sample_stats: what the sampler did at each draw; empty for a mode.
        fixed: what the model settled before sampling. Its `junction` coordinate holds the
            numbers of the used junctions, counted from 1 among all of them.
        junctions: all the junctions that were given, with their normals if the fit took those.
        used: which of them were fitted.
        settings: the arguments of the fit, with the defaults filled in.
        maps: the pictures and the measures of any maps, as `outline` gives them.
        record: how it was made: the command, the options, the inputs and what the checks found.
    """

    field: Field
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    fixed: xr.Dataset
    junctions: AnyJunctions
    used: Bool[np.ndarray, "junction"]
    settings: dict[str, Any]
    maps: xr.Dataset = attribute(default_factory=xr.Dataset)
    record: dict[str, Any] = attribute(default_factory=dict)

    @classmethod
    def open(cls, source: Any) -> Self:
        """View what `gbe_jax.fit` returned, or load a `posterior.nc` or the folder that has one."""
        if isinstance(source, cls):
            return source
        groups, version, origin = open_groups(source)
        if COMPARISON in groups:
            raise InputError(
                f"{origin} is a comparison, which has only differences: `predict` gives those. For "
                "a sample's own energies, fit it"
            )
        return cls._from_groups(groups, version, origin)

    @property
    def coefficients(self) -> Float[np.ndarray, "draw coefficient"]:
        """The draws of β, chain after chain."""
        beta = self.posterior["beta"]
        leading = [dim for dim in ("chain", "draw") if dim in beta.dims]
        return beta.transpose(*leading, ...).to_numpy().reshape(-1, self.field.num_coefficients)

    @property
    def stream(self) -> int:
        """The seed of its draws of ε. Earlier formats took the user's own."""
        return int(self.fixed.get("stream", self.settings["seed"]))

    @property
    def convergence(self) -> Convergence | None:
        """As it was judged when the chains ended. None for a mode."""
        if saved := self.record.get("convergence"):
            return Convergence(**saved)
        return (
            None
            if self.is_map
            else assess(self.posterior, self.sample_stats, self.settings["warmup"])
        )

    @property
    def estimate(self) -> Float[np.ndarray, "coefficient"]:
        """The β whose energies size the discrepancy. Earlier formats took the mean of the draws."""
        return np.asarray(self.fixed.get("estimate", self.coefficients.mean(axis=0)))

    @property
    def discrepancy(self) -> Discrepancy:
        return Discrepancy.of(self.field, self.fixed)

    @property
    def of_triples(self) -> Self | None:
        """The same fit with only the junctions that have normals, if it used any."""
        return self._of_kind(split(self.junctions)[2])

    @property
    def of_angles(self) -> Self | None:
        """The same with only the rest."""
        return self._of_kind(~split(self.junctions)[2])

    @property
    def triples(self) -> Junctions:
        """The used junctions that have normals."""
        if (triples := split(self.junctions[self.used])[0]) is None:
            raise InputError("this needs the boundaries' planes, but the fit had only angles")
        return triples

    @property
    def dihedrals(self) -> Dihedrals:
        """The used junctions that have only their angles."""
        if (dihedrals := split(self.junctions[self.used])[1]) is None:
            raise InputError(
                "this needs a fit of sections or angles, as --model misorientation gives"
            )
        return dihedrals

    def _of_kind(self, is_own: Bool[np.ndarray, "junction"]) -> Self | None:
        if is_own.all() or not is_own[self.used].any():
            return self if is_own.all() else None
        fixed = self.fixed.isel(junction=is_own[self.used])
        return replace(self, junctions=self.junctions[is_own], used=self.used[is_own], fixed=fixed)

    @property
    def symmetry(self) -> str:
        return self.junctions.symmetry

    @property
    def material(self) -> Material:
        return self.junctions.material

    def interface(self, phase: object = None) -> Interface:
        """A fitted one, by the name of its phase or as 'a/b'. By default, the main phase's own."""
        self.field.require((found := self.material.find_interface(phase)).number)
        return found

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
        # A mixed fit keeps its angles in a second group. The coordinates give the order.
        *kinds, is_triple = split(self.junctions)
        parts = [
            _junctions_group(kind, self.used[is_own], np.flatnonzero(is_own) + 1)
            for kind, is_own in zip(kinds, (is_triple, ~is_triple), strict=True)
            if kind is not None
        ]
        groups = {
            "/": xr.Dataset(attrs=LABEL),
            "posterior": self.posterior.assign_attrs(
                LABEL, settings=json.dumps(self.settings), record=json.dumps(self.record)
            ),
            "field": self.field.to_dataset(),
            **dict(zip(_JUNCTION_GROUPS, parts, strict=False)),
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
    def _from_groups(cls, groups: dict[str, xr.Dataset], version: int, origin: str) -> Self:
        try:
            settings = json.loads(groups["posterior"].attrs["settings"])
            groups = upgrade(groups, version, settings["model"])
            kind = AdditiveField if settings["model"] == "additive" else Expansion
            junctions, used = _read_junctions([groups[x] for x in _JUNCTION_GROUPS if x in groups])
            fit = cls(
                field=kind.from_dataset(groups["field"]),
                posterior=groups["posterior"],
                sample_stats=groups.get("sample_stats", xr.Dataset()),
                fixed=groups.get("fixed", xr.Dataset()),
                junctions=junctions,
                used=used,
                settings=settings,
                maps=groups.get("maps", xr.Dataset()),
                record=json.loads(groups["posterior"].attrs.get("record", "{}")),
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
        return f"<Fit: {self.settings['model']}, {self.used.sum()} junctions, {draws}>"


def open_groups(source: Any) -> Opened:
    """Of a fit or a comparison, in memory or on disk. `origin` is what messages call it."""
    if isinstance(source, Opened):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source) / POSTERIOR_FILE if Path(source).is_dir() else Path(source)
        if not path.is_file():
            raise InputError(f"{path} does not exist. Name a folder that `gbe-jax fit` wrote.")
        tree, origin = read_tree(path), str(path)
    else:
        tree = source.to_datatree() if hasattr(source, "to_datatree") else source
        origin = "the InferenceData"
    if not isinstance(tree, xr.DataTree):
        raise InputError(
            f"expected what gbe_jax.fit returns, or the path of a saved fit, "
            f"but got {type(source).__name__}"
        )
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return Opened(
        groups, _known_format(groups.get("posterior", tree).attrs | tree.attrs, origin), origin
    )


def _junctions_group(kind: Junctions | Dihedrals, used: np.ndarray, numbers: np.ndarray) -> Any:
    arrays = {name: (_JUNCTION_DIMS[name], each) for name, each in kind.arrays().items()}
    return xr.Dataset(
        arrays | {"used": ("junction", used.astype(np.int8))},
        coords={"junction": numbers},
        attrs={"symmetry": kind.symmetry, "read_as": json.dumps(asdict(kind.read_as))}
        | ({"phases": kind.phases.to_json()} if kind.phases else {}),
    )


def _read_junctions(groups: list[xr.Dataset]) -> tuple[AnyJunctions, np.ndarray]:
    """And which of them were used."""
    if not groups:
        raise KeyError(_JUNCTION_GROUPS[0])
    triples, dihedrals = None, None
    for saved in groups:
        arrays: dict[str, Any] = {x: saved[x].to_numpy() for x in _JUNCTION_DIMS if x in saved}
        arrays["phases"] = Material.from_json(saved.attrs.get("phases", "[]"))
        if "angles" in saved:
            dihedrals = Dihedrals(**arrays, symmetry=saved.attrs["symmetry"])
        else:
            read_as = Conventions(**json.loads(saved.attrs["read_as"]))
            triples = Junctions(**arrays, symmetry=saved.attrs["symmetry"], read_as=read_as)
    order = np.argsort(np.concatenate([saved["junction"] for saved in groups]))
    used = np.concatenate([saved["used"] for saved in groups])[order] > 0
    return join(triples, dihedrals, order < len(triples or ())), used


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
