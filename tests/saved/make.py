"""Save small fits, and what a release gives from each of them: python tests/saved/make.py MAP

Run it with the released code, when the format version rises. It writes only the files that are
missing, and only those of any names that follow. MAP is a simulated EBSD map with twins:

    gbe-jax simulate -o map.ang --grains 60 --grain-size 14 --twins 0.8 --noise 0.3
"""

import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

import gbe_jax
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.inference.results import FORMAT_VERSION, Fit
from gbe_jax.simulation.sections import cut

HERE = Path(__file__).parent


def simulate(count, **options):
    return gbe_jax.simulate(count, noise=2, **options)[0]


def fit(junctions, model=None):
    return gbe_jax.fit(junctions, model=model, chains=2, draws=10, progress=False)


def planes(junctions):
    return gbe_jax.fit_planes(fit(cut(junctions, noise=2)))


def with_tilts(junctions):
    """Make each junction's first boundary a pure ⟨110⟩ tilt, to within 1°."""
    rng, count, axis = np.random.default_rng(0), len(junctions), unit([1, 1, 0])
    normals, grains = junctions.normals_sample[:, 0], junctions.orientations.copy()
    shared = unit(np.cross(normals, rng.normal(size=(count, 3))))
    shared += normals * rng.normal(0, np.radians(1), (count, 1))
    onto = np.stack([Rotation.align_vectors(axis, each)[0].as_matrix() for each in shared])
    grains[:, 1:] = from_axis_angle(axis, rng.uniform(0, 360, (count, 2))) @ onto[:, None]
    return replace(junctions, orientations=grains)


def with_twin_pairs(junctions, count=40):
    """Add junctions of two twins, which dictate the plane of their Σ9: its cusp cannot be seen."""
    rng, poles = np.random.default_rng(0), unit([(1, 1, 1), (1, 1, -1)])
    line, opening = unit(np.cross(*poles)), np.degrees(np.arccos(1 / 3))
    turns = [0, opening, 180 + opening / 2] + rng.normal(size=(count, 3)) * [2, 2, 9]
    parents = Rotation.random(count, rng).as_matrix()
    grains = np.stack([*from_axis_angle(poles[::-1], 180), np.eye(3)]) @ parents[:, None]
    normals = from_axis_angle(line, turns) @ poles[0] @ parents
    pairs = gbe_jax.Junctions.from_arrays(grains, normals, line @ parents, keep_signs=True)
    return [junctions, pairs]


FITS = {
    "symmetric": lambda: fit(simulate(100, twins=0.1)),
    "misorientation": lambda: fit(simulate(100, twins=0.1), "misorientation"),
    "additive": lambda: fit(simulate(100, twins=0.1), "additive"),
    "annealed": lambda: fit(simulate(100, microstructure="annealed")),
    "faceted": lambda: fit(simulate(100, microstructure="faceted")),
    "groove": lambda: fit(with_tilts(simulate(100))),
    "unknown-twin": lambda: fit(with_twin_pairs(simulate(100, microstructure="annealed"))),
    "hexagonal": lambda: fit(simulate(100, twins=0.3, symmetry="6/mmm")),
    "sections": lambda: fit(sys.argv[1]),
    "mixed": lambda: fit([simulate(100, microstructure="annealed"), sys.argv[1]]),
    "traces": lambda: planes(gbe_jax.simulate(1000, symmetry="6/mmm")[0]),
    "planes": lambda: planes(gbe_jax.simulate(2500, twins=0.2)[0]),
}


def save(idata, path):
    whole = Fit.open(idata)
    if whole.settings["model"] == "traces":  # its many junctions are of no further use
        whole = replace(whole, junctions=whole.junctions[:20], used=whole.used[:20])
    whole.save(path)


def probes(path):
    """boundaries.csv; then twins, facets, pure tilts and low angles, from 0 to 8° off."""
    rng = np.random.default_rng(0)
    with xr.open_datatree(path) as tree:
        found = np.reshape(tree["fixed"].get("cusp_plane", []), (-1, 3))
    poles = unit([(1, 1, 1), (1, 1, 0), (0, 0, 1), *found[np.isfinite(found[:, 0])]])
    twins, general = from_axis_angle(poles, 180), rng.normal(size=poles.shape)
    across, anyhow = unit(np.cross(poles, general)), from_axis_angle(general, 40)
    kinds = [(twins, poles), (twins, across), (anyhow, poles), (anyhow, np.matvec(anyhow, poles))]
    kinds += [(from_axis_angle(poles, 33), across), (from_axis_angle(general, 2), across)]
    turns, normals = (np.tile(np.concatenate(each).T, 4).T for each in zip(*kinds, strict=True))
    off = np.repeat([0, 0.5, 2.5, 8], len(turns) // 4)
    first, second = from_axis_angle(rng.normal(size=(2, len(off), 3)), off)
    a = Rotation.random(len(off), rng).as_matrix()
    near = a, (first @ turns).mT @ a, np.vecmat(np.matvec(second, normals), a)
    listed = vars(gbe_jax.read_boundaries(HERE / "boundaries.csv"))
    return {name: np.concatenate([listed[name], at]) for name, at in zip(listed, near, strict=True)}


def record(path):
    arrays = probes(path)
    boundaries = gbe_jax.Boundaries.from_arrays(**arrays)
    arrays |= gbe_jax.predict(path, boundaries).data_vars
    arrays["draws"] = gbe_jax.sample_energies(path, boundaries, 8)
    with jax.enable_x64(True):
        at = boundaries.misorientations, boundaries.normals_crystal
        arrays["draw_3"] = jax.vmap(gbe_jax.energy_function(path, draw=3))(*at)
    with suppress(gbe_jax.InputError):  # a fit with planes has no ξ at the junctions of sections
        own = gbe_jax.predict(path, Fit.open(path).junctions)
        arrays |= {f"own_{name}": values for name, values in own.items()}
        terms = gbe_jax.log_likelihood(path).log_likelihood
        arrays |= {f"log_likelihood_{name}": values for name, values in terms.items()}
    np.savez_compressed(path.with_suffix(".npz"), **arrays)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[2:] or FITS:
        if not (path := HERE / f"format-{FORMAT_VERSION}-{name}.nc").exists():
            save(FITS[name](), path)
    for path in sorted(HERE.glob("*.nc")):
        if not path.with_suffix(".npz").exists():
            record(path)
