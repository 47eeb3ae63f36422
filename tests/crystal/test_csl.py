import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gbe_jax import Boundaries, InputError
from gbe_jax.crystal.csl import as_misorientation, coincidences, coincidences_about
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.crystal.symmetry import laue_rotations

CUBIC, HEXAGONAL = Lattice.of("cubic"), Lattice.of("hexagonal")
GROUP = laue_rotations("cubic")


def sigma_of(matrix):
    """Σ is the least common denominator of the rotation's entries."""
    return next(k for k in range(1, 200) if np.allclose(k * matrix, np.round(k * matrix)))


@pytest.mark.parametrize(
    "label",
    [
        "Σ3, 60° about [111]",
        "Σ5, 36.87° about [100]",
        "Σ9, 38.94° about [110]",
        "Σ11, 50.48° about [110]",
        "Σ13a, 22.62° about [100]",
        "Σ13b, 27.8° about [111]",
        "Σ17b, 61.93° about [221]",
        "Σ27b, 35.43° about [210]",
        "Σ33c, 58.99° about [110]",
        "Σ39b, 50.13° about [321]",
        "Σ49a, 43.57° about [111]",
    ],
)
def test_names_have_their_usual_meaning(label):
    assert as_misorientation(label.split(",")[0], CUBIC).label == label


@pytest.mark.parametrize("sigma", [*range(1, 50, 2), 81, 99])
def test_the_table_has_every_coincidence_rotation_once(sigma):
    """There are 24 Σ ∏(1 + 1/p) of them, over the primes p that divide Σ."""
    primes = [p for p in range(3, 100) if sigma % p == 0 and all(p % q for q in range(2, p))]
    classes = []
    for each in coincidences(sigma):
        assert sigma_of(each.matrix) == sigma
        both = np.stack([each.matrix, each.matrix.T])[:, None, None]
        images = np.rint(sigma * GROUP[:, None] @ both @ GROUP).astype(int).reshape(-1, 9)
        classes.append({row.tobytes() for row in images})
    expected = round(24 * sigma * np.prod([1 + 1 / p for p in primes]))
    assert sum(map(len, classes)) == len(set().union(*classes)) == expected


@pytest.mark.parametrize(
    "given",
    ["sigma3", "Sigma 3", "Σ3", "S3", "60@111", "60° [1 1 1]", "60/<111>", ((2, 2, 2), 60)],
)
def test_every_spelling_gives_the_same_rotation(given):
    expected = Rotation.from_rotvec(60 * unit([1, 1, 1]), degrees=True).as_matrix()
    np.testing.assert_allclose(as_misorientation(given, CUBIC).matrix, expected, atol=1e-12)


def test_a_half_turn_about_a_plane_normal_is_its_twin():
    twin = as_misorientation("180@(10-12)", Lattice.of("6/mmm", 1.624))
    assert np.degrees(np.arccos(twin.matrix[2, 2])) == pytest.approx(86.3, abs=0.02)


@pytest.mark.parametrize(
    ("given", "lattice", "cause"),
    [
        ("sigma13", CUBIC, r"Σ13a \(22.62° about \[100\]\) or Σ13b"),
        ("sigma3b", CUBIC, "choose Σ3 "),
        ("sigma4", CUBIC, "odd"),
        ("sigma999", CUBIC, "up to 99"),
        ("sigma3", HEXAGONAL, "for cubic crystals"),
        ("twin", CUBIC, "cannot read"),
        (((1, 1, 1), np.inf), CUBIC, "cannot read"),
        ((60, (1, 1, 1)), CUBIC, "cannot read"),
        (None, CUBIC, "cannot read"),
        ("60@0,0,0", CUBIC, "no direction"),
    ],
)
def test_bad_misorientations_are_refused(given, lattice, cause):
    with pytest.raises(InputError, match=cause):
        as_misorientation(given, lattice)


def test_coincidences_about_an_axis():
    found = coincidences_about(unit([0, -1, 1]), 11)
    angles = sorted(found)
    np.testing.assert_allclose(angles, [38.94, 50.48, 70.53, 109.47, 129.52, 141.06], atol=0.01)
    assert [found[at] for at in angles] == [
        sigma_of(from_axis_angle((0, -1, 1), at)) for at in angles
    ]


def test_nearby_boundaries_are_counted_in_any_description():
    rng, turn = np.random.default_rng(0), as_misorientation("sigma39b", CUBIC)
    near, far = from_axis_angle(rng.normal(size=(2, 15, 3)), [[4.9], [20]])
    matrices = (
        rng.choice(GROUP, 30) @ np.concatenate([turn.matrix @ near, far]) @ rng.choice(GROUP, 30)
    )
    matrices[::2] = matrices[::2].mT.copy()
    assert turn.count_near(Boundaries.from_crystal(matrices, [0, 0, 1]), "cubic") == 15
