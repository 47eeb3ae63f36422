"""What the artefacts of serial sections and X-ray maps do to a 3-D fit of `grown`.

python -m benchmarks.volumes [CASE ...]    # needs ../shared/data
"""

import argparse
import sys
import warnings
from dataclasses import replace

import numpy as np
from scipy import ndimage

import gbe_jax
from benchmarks import grow, reference
from benchmarks.misorientation import read_truth, score
from gbe_jax.inference.results import Fit
from gbe_jax.io.readers.grain_maps import read_grain_map
from gbe_jax.simulation.microscope import WIDTH_IN_DEVIATIONS

# The probe's full width at half maximum, the share of voxels lost and filled, and the standard
# deviation of a slice's shift. Lengths are in voxels.
CASES = {
    "sharp": (0, 0, 0),
    "blurred": (3, 0, 0),
    "very blurred": (5, 0, 0),
    "cleaned": (1.5, 0.25, 0),
    "misaligned": (0, 0, 0.8),
    "all three": (2, 0.15, 0.6),
}


def degrade(ids: np.ndarray, probe: float, lost: float, shift: float, seed: int = 0) -> np.ndarray:
    """The strongest pattern wins, voxels near boundaries are lost and filled, and slices slip."""
    rng = np.random.default_rng(seed)
    if probe:
        rivals, shares = grow.blur(ids, probe / WIDTH_IN_DEVIATIONS)
        shares *= rng.lognormal(0, 0.15, ids.max() + 1).astype(np.float32)[rivals]
        ids = np.take_along_axis(rivals, shares.argmax(axis=0)[None], axis=0)[0]
    if lost:
        is_rim = ndimage.maximum_filter(ids, 3) != ndimage.minimum_filter(ids, 3)
        risks = ndimage.gaussian_filter(np.float32(is_rim), 1.5)
        risks += 0.12 * rng.standard_normal(ids.shape, np.float32)
        gaps = risks > np.quantile(risks, 1 - lost)
        ids = ids[
            *ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        ]
    shifts = np.rint(rng.normal(0, shift, (ids.shape[2], 2)))
    layers = zip(np.moveaxis(ids, 2, 0), shifts, strict=True)
    return np.stack([ndimage.shift(*each, order=0, mode="nearest") for each in layers], axis=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    if not reference.FOLDER.is_dir():
        return print(f"skipped: the reference data are not at {reference.FOLDER}", file=sys.stderr)
    warnings.simplefilter("ignore", gbe_jax.DataWarning)
    sharp = read_grain_map(reference.load_microstructure("grown").source)
    for name in parser.parse_args().cases or CASES:
        seen = replace(sharp, grain_ids=degrade(sharp.grain_ids, *CASES[name]))
        score(name, Fit.open(gbe_jax.fit(seen, progress=False)), *read_truth("grown"))


if __name__ == "__main__":
    main()
