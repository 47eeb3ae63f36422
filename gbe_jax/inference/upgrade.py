"""Open the fits of released formats 1 and 2, as the terms of today's.

Those formats named their levels, and took all else from constants in the code. So the constants
are written out here, and must never change.
"""

import math

import numpy as np
import xarray as xr

from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.site import Envelope
from gbe_jax.basis.terms import Bumps, Cones, Constant, Groove, Level, LowAngles, Ridges, Term
from gbe_jax.basis.twins import TwinSteps
from gbe_jax.crystal.cusps import rotation_axes
from gbe_jax.crystal.symmetry import laue_name

_RIDGE_RADII = math.radians(30), math.radians(10)
_LOW_ANGLES = tuple(map(math.radians, (5, 10, 15, 25, 40)))
_GROOVE = tuple(map(math.radians, (0.25, 0.8, 2.5, 7.0))), (0.1, 0.15, 0.3, 0.45)
_FINE = "fine misorientations", "fine boundaries", "series"
_CONES = "cones at ", "near twins", "coincidences"
_SCALES = {_CONES: 0.04, "ridges": 0.04, ("low angles", "groove"): 0.15}


def upgrade(groups: dict[str, xr.Dataset], version: int, model: str) -> dict[str, xr.Dataset]:
    """The groups of a saved fit, as format 3 has them. Its draws and predictions stay the same."""
    if version > 2 or model == "additive":
        return groups
    saved, fixed = groups["field"], groups.get("fixed", xr.Dataset())
    terms = _terms(saved, model)
    if model == "traces":
        own = {
            str(key).removeprefix("planes_"): x for key, x in saved.items() if "planes_" in str(key)
        }
        attributes = saved.attrs | {"level_names": saved.attrs["planes_level_names"]}
        terms += _terms(xr.Dataset(own, attrs=attributes), "planes")
    field = Expansion(tuple(terms), laue_name(saved.attrs["symmetry"]))
    junctions = groups["junctions"]
    if "angles" in junctions and "contrast_errors" not in junctions:
        junctions = junctions.assign(contrast_errors=junctions["angles"][:, 0] * np.nan)
    if version == 1:  # its draws had no ε of their own
        fixed = fixed.assign(has_smooth_draws=np.int8(1))
    return groups | {"field": field.to_dataset(), "junctions": junctions, "fixed": fixed}


def _terms(saved: xr.Dataset, model: str) -> list[Term]:
    symmetry, places = laue_name(saved.attrs["symmetry"]), saved["levels"].to_numpy()
    names, axes = saved.attrs["level_names"].split(", "), rotation_axes(symmetry).tolist()
    has_planes = model in ("symmetric", "planes")
    # Format 1 had bumps alone, which did not vanish at zero misorientation.
    least, rise = (math.radians(each) * ("low angles" in names) for each in (1, 15))

    terms: list[Term] = []
    centred: dict[type[Term], list[tuple[Level, np.ndarray]]] = {Bumps: [], Cones: []}
    for place, name in enumerate(names):
        if not len(rows := np.flatnonzero(places == place)):
            continue
        scale = next((each for start, each in _SCALES.items() if name.startswith(start)), 0.02)
        level = Level(name, len(rows), scale, Envelope(rise))
        level = level._replace(is_fine=model == "symmetric" and name in _FINE)
        axis = tuple(axes[int(name.split()[-1]) - 1]) if " ridge " in name else ()
        if name == "constant":
            terms.append(Constant((level._replace(envelope=Envelope(least)),)))
        elif name == "ridges":
            terms.append(Ridges((level,), tuple(map(tuple, axes)), _RIDGE_RADII))
        elif name.startswith("groove"):
            terms.append(Groove((level,), axis, _RIDGE_RADII[0], *_GROOVE))
        elif name == "low angles":
            level = level._replace(envelope=Envelope())
            terms.append(LowAngles((level,), least, _LOW_ANGLES, math.radians(29) * has_planes))
        elif name == "twins":
            level = Level(name, len(rows), 0.5, centre=0.5, is_learned=False)
            planes, radii = (saved[each].to_numpy() for each in ("twin_planes", "twin_radii"))
            resolved = tuple(saved["resolved"].to_numpy().astype(bool).tolist())
            terms.append(TwinSteps((level,), planes, radii, resolved, math.radians(10)))
        else:
            if name.startswith("cones at unknown "):
                level = level._replace(scale=0.02, centre=-0.02, is_hidden=True)
            if axis:
                level = level._replace(envelope=Envelope(rise, axis, _RIDGE_RADII[0]))
            # Without planes, the constant had no row among the centres.
            centred[Cones if name.startswith(_CONES) else Bumps].append(
                (level, rows - 1 + has_planes)
            )

    pooled = []
    for kind, own in centred.items():
        if own:
            rows = np.concatenate([each for _, each in own])
            arrays = {name: saved[name].to_numpy()[rows] for name in ("centres", "weights")}
            pooled.append(kind.of(symmetry, levels=tuple(level for level, _ in own), **arrays))
    return [terms[0], *pooled, *terms[1:]]
