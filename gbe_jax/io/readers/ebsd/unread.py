"""Formats that are not read, and what to export in their place."""

from gbe_jax.io.paths import PathLike, suffix_of

_OXFORD, _EDAX = "export the map as .ctf or .h5oina", "export the map from OIM as .ang or .oh5"
_ADVICE = {
    ".osc": f"EDAX's binary scan: {_EDAX}",
    ".oim": f"an OIM project: {_EDAX}",
    ".up1 .up2 .pat": f"EDAX's patterns: index them, and {_EDAX}",
    ".ebsp": f"Oxford's patterns: index them, and {_OXFORD}",
    ".oip .oipx": f"an AZtec project: {_OXFORD}",
    ".bcf": "Bruker's project: export the map from Esprit as .ctf or HDF5",
    ".res": "ASTAR's results: export the map as .ang or .ctf",
    ".mat": "MATLAB's data: in MTEX, export(ebsd, 'map.ctf')",
    ".xls .ods": "a spreadsheet in another format: save it as .xlsx or CSV",
    ".7z .rar": "an archive that must be unpacked first",
    ".png .jpg .jpeg .tif .tiff .bmp": "a picture, with no orientations: export the map itself",
    ".vtk .vti .vtp .xdmf .mic": "a mesh: give a .dream3d, a .tesr, or arrays in a .npz",
    ".nc": "a fit, not measurements: give it to predict, plot, export or compare",
}


def advice_for(path: PathLike) -> str | None:
    """What a file is, by its name, and what to do."""
    suffix = suffix_of(path)
    found = (advice for suffixes, advice in _ADVICE.items() if suffix in suffixes.split())
    return next((f"a {suffix} file is not read. It is {advice}." for advice in found), None)
