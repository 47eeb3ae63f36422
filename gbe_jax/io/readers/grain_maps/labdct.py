"""LabDCT maps, as GrainMapper3D writes them. All its rotations take the crystal to the sample."""

import h5py
import numpy as np

from gbe_jax.crystal.space_groups import laue_class
from gbe_jax.errors import InputError
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.readers.grain_maps.contents import (
    Contents,
    Orientations,
    base_name,
    by_shape,
    euler_angles,
    find_grain_ids,
    find_named,
    in_form,
    listing,
    load_grid,
    stated_spacing,
)
from gbe_jax.io.readers.grain_maps.hdf5 import numeric_arrays, readable, texts

_FORMS = {"Rodrigues": "rodrigues", "Quaternion": "wxyz"}
# A turn about y is one about x between two quarter turns about z.
_TO_BUNGE_DEGREES = {"EulerZXZ": (0, 0, 0), "EulerZYZ": (90, 0, -90)}


def read_labdct(file: h5py.File, options: ReadOptions) -> Contents:
    top = file["LabDCT"]
    arrays = numeric_arrays(top)
    ids = load_grid(readable(arrays[find_grain_ids(arrays, options.grain_ids, "GrainId")]))
    symmetries = {
        int(name.removeprefix("Phase")): _laue_group(int(np.ravel(group["SpaceGroup"])[0]))
        for name, group in file.get("PhaseInfo", {}).items()
        if name.removeprefix("Phase").isdigit() and "SpaceGroup" in group
    }
    stored = top.get("Data/PhaseId")
    phases = None if stored is None else load_grid(readable(stored)).astype(np.int16)
    if (spacing := stated_spacing(options)) is None:
        spacing = np.ravel(top["Spacing"])
    corner = np.ravel(top.get("Center", np.zeros(3))) - spacing * ids.shape[::-1] / 2
    cells = {path: a for path, a in arrays.items() if a.ndim > 3 and a.shape[:3] == ids.shape}
    names = {n: "".join(texts(file.get(f"PhaseInfo/Phase{n:02}/Name"))) for n in symmetries}
    orientations = _orientations(cells, options)
    return Contents(ids, orientations, spacing, phases, symmetries, corner, names=names)


def _laue_group(space_group: int) -> str | None:
    """None where programs disagree on the two-fold axes, so that the user must say."""
    return None if (name := laue_class(space_group)) in ("", "2/m", "-3m") else name


def _orientations(cells: dict[str, h5py.Dataset], options: ReadOptions) -> Orientations:
    names = [*_FORMS, *_TO_BUNGE_DEGREES]
    known = (name for name in names if name in map(base_name, cells))
    if not (name := options.orientations or next(known, None)):
        raise InputError(
            f"there are no orientations named {', '.join(names)}: export one of those, or give "
            f"--orientations one of {listing(cells)}"
        )
    path = find_named(cells, name, "--orientations")
    name, values = base_name(path), readable(cells[path])
    if options.form or name not in names:
        return by_shape(path, values, options, degrees=False)
    if name in _FORMS:
        return in_form(path, values, _FORMS[name], active=True)
    offset = _TO_BUNGE_DEGREES[name]
    return euler_angles(path, values, options, degrees=False, offset_degrees=offset)
