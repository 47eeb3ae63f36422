import numpy as np
import pytest

import gbe_jax
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.data.comparison import Comparison
from gbe_jax.evaluation.verdict import Grade, judge

SIGNAL = {"ratio": 0.5, "standard_error": 0.01, "has_signal": True}
SOUND = {
    "settings": {"map": False, "model": "symmetric"},
    "converged": True,
    "max_rhat": 1.002,
    "min_ess_bulk": 3000.0,
    "advice": None,
    "noise_degrees": 3.0,
    "outliers": [5],
    "junctions_total": 1000,
    "junctions_used": 990,
    "checks": {"held_out": SIGNAL, "warnings": [], "sample_frame": None},
}
BETTER = Comparison(0.4, 0.02)


def test_a_sound_fit_passes_and_quotes_its_own_held_out_result():
    verdict = judge(SOUND, BETTER)
    assert verdict.grade == Grade.GOOD
    assert "40.0% ± 2.0%" in verdict.findings[1].text


@pytest.mark.parametrize(
    ("change", "grade", "reason"),
    [
        ({"converged": False, "advice": "more draws."}, Grade.PROBLEM, "not converged"),
        ({"settings": {"map": True, "model": "symmetric"}}, Grade.CAUTION, "no intervals"),
        ({"settings": {"map": False, "model": "additive"}}, Grade.CAUTION, "additive"),
        ({"advice": "many rejections."}, Grade.CAUTION, "rejected"),
        ({"settled": False}, Grade.PROBLEM, "did not settle"),
        ({"noise_degrees": 14.0}, Grade.CAUTION, "noise is high"),
        ({"outliers": list(range(200))}, Grade.CAUTION, "outliers"),
        ({"junctions_used": 900}, Grade.CAUTION, "left out"),
        ({"checks": {"warnings": ["a repeat."]}}, Grade.CAUTION, "doubt"),
        (
            {"checks": {"sample_frame": {"is_distorted": True, "ratio": 0.9}}},
            Grade.CAUTION,
            "doubt",
        ),
    ],
)
def test_each_fault_reaches_the_headline(change, grade, reason):
    verdict = judge(SOUND | change, BETTER)
    assert verdict.grade == grade
    assert reason in verdict.reason


@pytest.mark.parametrize("held_out", [Comparison(1.2, 0.01), Comparison(0.95, 0.04)])
def test_the_fits_own_failure_outweighs_the_quick_models_success(held_out):
    verdict = judge(SOUND, held_out)
    assert (verdict.grade, verdict.findings[1].text[:3]) == (Grade.PROBLEM, "No.")


def test_the_quick_model_never_vouches_for_the_fit():
    verdict = judge(SOUND, None)
    assert (verdict.grade, verdict.findings[1].text[:10]) == (Grade.PROBLEM, "Not tested")


def test_radians_read_as_degrees_condemn_the_fit(small_set):
    right = small_set[0]
    angles = np.radians(to_bunge(right.orientations))
    misread = gbe_jax.Junctions.from_arrays(angles, right.normals_sample, right.lines_sample)
    verdict = judge(SOUND | {"checks": gbe_jax.check(misread).summary()}, BETTER)
    assert (verdict.grade, verdict.reason) == (Grade.PROBLEM, "The file was probably misread.")
