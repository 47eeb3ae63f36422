"""Inputs in which a fit should find nothing, or might."""

from collections.abc import Iterator

import numpy as np

import gbe_jax
from benchmarks import reference
from benchmarks.accuracy.study import Row, Study, findings
from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.data.junctions import Junctions


def no_signal(study: Study) -> Iterator[Row]:
    """A phase-field map with random orientations holds no signal. Al1050 is a measured map.

    The ratio is of held-out squared residuals to those of a constant energy.
    """
    for name in study.chosen(["phase_field", "labdct_Al1050"][: 1 + study.data.is_dir()]):
        junctions = _junctions(study, name)[: study.junctions]
        fit = study.fit(junctions)
        assert fit.held_out is not None
        energies = gbe_jax.predict(fit, fit.triples, capillarity=False)["energy"]
        yield {
            "input": study.label(name),
            "junctions": f"{fit.used.sum():,}",
            "ratio": f"{fit.held_out.ratio:.3f} ± {fit.held_out.standard_error:.3f}",
            "signal": "yes" if fit.held_out.is_better() else "none",
            "spread of the energies": f"{float(energies.std()):.3f}",
        } | findings(fit)


def _junctions(study: Study, name: str) -> Junctions:
    measured = study.data / "measured"
    if name == "labdct_Al1050":
        return gbe_jax.extract_junctions(measured / name / "lab_dct_Al1050.h5")
    if not study.data.is_dir():
        options = reference.capped({"num_junctions": 3400, "noise": 5.0}, study.junctions)
        return gbe_jax.simulate(energy=lambda misorientation, normal: 1.0, **options)[0]
    ids = np.load(measured / "maps_3d" / "phase_field.npz")["grain_ids"]
    orientations = random_rotations(np.random.default_rng(0), int(ids.max()) + 1)
    return gbe_jax.extract_junctions(gbe_jax.GrainMap.from_arrays(ids, orientations))
