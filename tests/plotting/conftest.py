from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.inference.results import Fit
from gbe_jax.plotting import charts


@pytest.fixture(scope="session")
def additive_fit():
    return Fit.open(Path(__file__).parents[1] / "saved" / "format-1-additive.nc")


@pytest.fixture
def known(additive_fit, monkeypatch):
    """known(energy, symmetry) is a fit whose predictions are energy(M, n_a), give or take 10%."""

    def make(energy, symmetry="m-3m", *, spread=0.1, hexagonal_x="a"):
        def predict(_, boundaries, capillarity):
            values = energy(boundaries.misorientations, boundaries.normals_crystal)
            factors = {"energy": 1, "lower": 1 - spread, "upper": 1 + spread}
            table = {name: ("boundary", values * by) for name, by in factors.items()}
            return xr.Dataset(table, attrs={"units": "relative"})

        monkeypatch.setattr(charts, "predict", predict)
        read_as = Conventions(hexagonal_x=hexagonal_x)
        junctions = replace(additive_fit.junctions, symmetry=symmetry, read_as=read_as)
        return replace(additive_fit, junctions=junctions)

    return make


@pytest.fixture(scope="session")
def drawn_range():
    """The two levels of the band that a stereogram has drawn at a normal."""

    def between(axes, normal):
        x, y, z = normal / np.linalg.norm(normal)
        radius, azimuth = np.tan(np.arccos(z) / 2), np.arctan2(y, x)
        point = radius * np.cos(azimuth), radius * np.sin(azimuth)
        (filled,) = axes.collections
        for band, path in enumerate(filled.get_paths()):
            outlines = [type(path)(ring) for ring in path.to_polygons()]
            if sum(outline.contains_point(point) for outline in outlines) % 2:
                return filled.levels[band : band + 2]
        raise AssertionError(f"nothing is drawn at {normal}")

    return between
