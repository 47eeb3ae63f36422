import pytest

from gbe_jax.evaluation.verdict import Grade, judge
from tests.evaluation.test_verdict import SOUND

MAP = {
    "name": "a.ang",
    "frame_is_contradicted": 0,
    **{"stretch": 0.0, "shear": 0.0, "turn": 0.0, "rounding": 0.2, "grain_size": 25.0},
    **{"num_found": 1200, "num_measured": 1000, "dropped": {"a boundary is too short": 200}},
    "concerns": {},
}
TWIN = {"name": "coherent Σ3", "num_measured": 90, "energy": 0.06, "lower": 0.02, "upper": 0.1}
BETTER = {"ratio": 0.8, "standard_error": 0.01}


def verdict(on_map=None, twin=None, **changes):
    angles = {"held_out": BETTER, "untwinned": BETTER, "twin_share": 0.03, "without_equation": 0}
    angles |= {"general": 1.0, "special": [TWIN | (twin or {})], "maps": [MAP | (on_map or {})]}
    summary = SOUND | {
        "junctions_used": 1000,
        "angles": angles | {"junctions": 1000, "noise_degrees": 3.0} | changes,
    }
    return judge(summary)


def text(found, topic):
    return next(finding.text for finding in found.findings if finding.topic == topic)


def test_a_sound_map_passes_and_counts_what_was_not_measured():
    found = verdict({"rounding": 1.4, "stretch": 0.12})
    assert found.grade == Grade.GOOD
    assert text(found, "Junctions left out").startswith("200 of the 1,200 mapped (17%)")
    assert "radius of 1.4 steps" in text(found, "Rounding")
    assert "a stretch of 12.0%" in text(found, "Distortion")
    assert "sharp" in text(verdict(), "Rounding")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"on_map": {"num_found": 4000}}, "Most junctions could not be measured."),
        ({"on_map": {"rounding": 2.6}}, "The junctions are heavily rounded."),
        ({"on_map": {"rounding": 4.1, "grain_size": 90}}, "The junctions may be rounded further."),
        ({"twin": {"energy": 0.33}}, "The energies are probably flattened."),
        (
            {"untwinned": {"ratio": 1.0, "standard_error": 0.01}},
            "Only the twins clearly differ from a constant energy.",
        ),
    ],
)
def test_each_doubt_is_a_sentence_by_itself(changes, reason):
    found = verdict(**changes)
    assert (found.grade, found.reason) == (Grade.CAUTION, reason)


def test_sigma3_boundaries_that_occur_by_chance_are_no_test_of_the_angles():
    assert verdict(twin={"energy": 0.7}, twin_share=0.002).grade == Grade.GOOD
