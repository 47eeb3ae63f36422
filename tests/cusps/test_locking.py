"""Materials whose boundaries lock in cusps, made by minimising energy."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gbe_jax
from gbe_jax import Boundaries, DataWarning
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.cusps.locking import Locks
from gbe_jax.cusps.search import find_cusps
from gbe_jax.evaluation import validation
from gbe_jax.evaluation.summary import summarise
from gbe_jax.evaluation.verdict import Grade, judge
from gbe_jax.inference import assembly
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.results import Fit
from gbe_jax.inference.settings import Settings
from gbe_jax.posterior.cusps import describe_cusps
from gbe_jax.simulation.geometry import turn_normals
from gbe_jax.simulation.junctions import simulate_with_truth

pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.errors.ConvergenceWarning")

COUNT = 1500
MATERIALS = {
    "cubic": {"microstructure": "annealed"},
    "hexagonal": {"microstructure": "annealed", "symmetry": "6/mmm"},
    "faceted": {"microstructure": "faceted"},
}
each_material = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name != "cubic")) for name in MATERIALS]
)


@pytest.fixture(scope="module")
def made():
    return {name: simulate_with_truth(COUNT, noise=4.0, **kind) for name, kind in MATERIALS.items()}


@pytest.fixture(scope="module")
def fit_of(made):
    return cache(lambda name: run_fit(made[name].measured, Settings(draws=300)).fit)


def traps_of(junctions):
    return find_cusps(junctions, np.ones(len(junctions)))[1]


def compare(fit, simulation):
    """The estimate, the truth on its scale, and whether the interval holds that."""
    predicted = gbe_jax.predict(fit, simulation.exact.boundaries, capillarity=False)
    energy, lower, upper = (predicted[each].to_numpy() for each in ("energy", "lower", "upper"))
    truth, general = simulation.energies.ravel(), simulation.kinds.ravel() == "general"
    truth = truth * energy[general].mean() / truth[general].mean()
    return energy, truth, (lower <= truth) & (truth <= upper)


@each_material
def test_energies_are_right_and_covered_kind_by_kind(made, fit_of, name):
    energy, truth, covered = compare(fit_of(name), made[name])
    kinds = made[name].kinds.ravel()
    general = kinds == "general"
    assert np.std((energy - truth)[general]) < np.std(truth[general]) / 3
    assert np.polyfit(truth[general], energy[general], 1)[0] == pytest.approx(1, abs=0.12)
    for kind in set(kinds) - {"low_angle"}:
        assert covered[kinds == kind].mean() > 0.85, kind  # and 88% over several samples, below


@pytest.mark.long
def test_low_angle_boundaries_are_covered(made, fit_of):
    """The errors of one fit's hundred rise and fall together, so it takes several fits to tell."""
    covered = [
        compare(fit_of(name), each)[2][each.kinds.ravel() == "low_angle"]
        for name, each in made.items()
    ]
    assert np.concatenate(covered).mean() > 0.88, [each.mean() for each in covered]


@pytest.mark.long
@pytest.mark.parametrize("name", MATERIALS)
def test_every_kind_is_covered_over_several_samples(name):
    covered, kinds = [], []
    for seed in range(3):
        simulation = simulate_with_truth(COUNT, noise=4.0, seed=seed, **MATERIALS[name])
        covered += [*compare(run_fit(simulation.measured, Settings(draws=100)).fit, simulation)[2]]
        kinds += [*simulation.kinds.ravel()]
    for kind in set(kinds):
        assert np.mean(covered, where=np.equal(kinds, kind)) > 0.88, kind


@pytest.mark.long
@pytest.mark.parametrize(
    ("microstructure", "noise", "kind"),
    [("faceted", 8.0, "facet"), ("annealed", 10.0, "other_twin")],
)
def test_noise_as_wide_as_a_cusp_leaves_it_right_and_covered(microstructure, noise, kind):
    simulation = simulate_with_truth(10_000, noise=noise, microstructure=microstructure)
    fit = run_fit(simulation.measured, Settings(draws=100)).fit
    energy, truth, covered = compare(fit, simulation)
    kinds = simulation.kinds.ravel()
    assert abs(np.mean((energy - truth)[kinds == kind])) < 0.03
    assert covered[kinds == kind].mean() > 0.88
    assert covered[kinds == "general"].mean() > 0.9


def test_a_blurred_cusp_widens_a_twins_other_planes_alone(fit_of):
    fit, names = fit_of("cubic"), ["Σ3 (111)", "Σ3 (112)", "45@1,3,7 (2 1 6)"]
    sharp = replace(fit, fixed=fit.fixed.drop_vars("unresolved_cusps"))
    tables = (gbe_jax.predict(each, names, capillarity=False) for each in (fit, sharp))
    widths, without = ((table["upper"] - table["energy"]).to_numpy() for table in tables)
    np.testing.assert_allclose(widths[::2], without[::2], rtol=1e-3)
    assert widths[1] > 1.2 * without[1]
    draws = gbe_jax.sample_energies(fit, names)
    np.testing.assert_allclose(1.96 * draws.std("draw"), widths, rtol=0.15)


def test_two_twins_leave_no_equation_though_noise_throws_one_far(monkeypatch):
    simulation = simulate_with_truth(COUNT, noise=10.0, microstructure="annealed")
    is_twin = simulation.kinds == "coherent_twin"
    rows = np.flatnonzero(is_twin.sum(axis=1) == 2)
    turns = np.radians(35) * np.eye(3)[is_twin[rows].argmax(axis=1)]
    thrown = turn_normals(simulation.exact[rows], turns)
    thrown = thrown[thrown.usable()]
    traps = traps_of(simulation.measured)
    locks = Locks.of(thrown, traps)
    assert len(thrown) > 10 and not locks.is_seen.any()
    assert (locks.is_locked.sum(axis=1) == 1).all()

    monkeypatch.setattr(validation, "find_cusps", lambda *_: ([], traps))
    assert gbe_jax.validate(thrown, models=[])["mse"].item() < 1e-6


def test_the_summary_lists_the_twin(made, fit_of):
    simulation, summary = made["cubic"], summarise(fit_of("cubic"))
    (twin,) = (cusp for cusp in summary["cusps"] if cusp["kind"] == "twin")
    is_twin, energies = simulation.kinds == "coherent_twin", simulation.energies
    assert (twin["name"], twin["locking"]) == ("Σ3 {111}", True)
    assert twin["boundaries"] == pytest.approx(is_twin.sum(), rel=0.05)
    ratio = summary["twin_ratio"]
    truth = energies[is_twin].mean() / energies[simulation.kinds == "general"].mean()
    assert ratio["lower"] < truth < ratio["upper"] < truth + 0.04
    assert not any(check["misfit"] for check in summary["predictive_checks"])


def test_the_summary_lists_a_trap_in_which_no_one_boundary_is_probably_locked(made, monkeypatch):
    junctions = made["faceted"].measured
    (trap,) = traps_of(junctions)
    doubtful = trap._replace(pile=trap.pile._replace(shares=trap.pile.shares * [0.05, 1, 1, 1]))
    locks = Locks.of(junctions, [doubtful])
    assert not locks.is_locked.any()
    monkeypatch.setattr(assembly, "find_cusps", lambda *_: ([trap.cusp], [doubtful]))
    (facet,) = describe_cusps(run_fit(junctions, Settings(map=True)).fit)
    assert facet["boundaries"] == round(locks.probabilities.sum()) > 50
    truth = made["faceted"].energies
    expected = truth[made["faceted"].kinds == "facet"].mean() / truth.mean()
    assert facet["energy"] == pytest.approx(expected, abs=0.1)


@each_material
def test_a_named_energy_is_the_mean_over_all_of_its_boundaries(made, fit_of, name):
    fit, measured = fit_of(name), made[name].measured
    energies = gbe_jax.predict(fit, measured, capillarity=False)["energy"].to_numpy()
    is_low = disorientation_angle(measured.boundaries.misorientations, measured.symmetry) < 15
    if name == "faceted":
        is_low &= fit.fixed["lock_probability"].to_numpy().ravel() <= 0.5
    named = fit.posterior["named_energy"].sel(name="low angle").mean()
    assert named == pytest.approx(energies[is_low].mean(), abs=0.004)


def test_a_junctions_twin_is_priced_at_its_tip_and_the_mean_is_one(made, fit_of):
    fit, simulation = fit_of("cubic"), made["cubic"]
    energies = gbe_jax.predict(fit, simulation.measured, capillarity=False)["energy"].to_numpy()
    tip = Boundaries.from_crystal(from_axis_angle([1, 1, 1], 60), [1, 1, 1])
    at_twins = energies[simulation.kinds.ravel() == "coherent_twin"]
    assert np.median(at_twins) == pytest.approx(
        gbe_jax.predict(fit, tip)["energy"].item(), abs=1e-6
    )
    assert energies.mean() == pytest.approx(1, abs=2e-3)


@pytest.mark.long
def test_the_likelihood_without_locks_does_not_pass(monkeypatch):
    monkeypatch.setattr(assembly, "find_cusps", lambda *_: ([], []))
    junctions, _ = gbe_jax.simulate(COUNT, noise=8.0, microstructure="annealed")
    with pytest.warns(DataWarning, match="misfits a kind of junction"):
        fit = Fit.open(gbe_jax.fit(junctions, map=True))
    verdict = judge(summarise(fit), fit.held_out)
    assert verdict.grade == Grade.CAUTION and "misfits" in verdict.reason
    fit.fixed["check_magnification"] /= 2
    assert judge(summarise(fit), fit.held_out).grade == Grade.PROBLEM


@pytest.mark.parametrize("noise", [0.0, 10.0])
def test_twins_are_found_and_marked_at_any_noise(noise):
    simulation = simulate_with_truth(COUNT, noise=noise, microstructure="annealed")
    traps = traps_of(simulation.measured)
    assert traps[0].cusp.name == "Σ3 {111}"
    assert np.degrees(traps[0].pile.width) == pytest.approx(noise, abs=0.1 + noise / 8)
    locks = Locks.of(simulation.measured, traps[:1])
    assert np.mean(locks.is_locked == (simulation.kinds == "coherent_twin")) > 0.98


def test_nothing_locks_in_smooth_equilibrium_or_among_unrelated_grains(made, small_set):
    assert not traps_of(small_set[0])  # whose twins scatter about {111}, but are free
    for simulation in made.values():
        grains = random_rotations(np.random.default_rng(0), 3 * COUNT).reshape(-1, 3, 3, 3)
        unrelated = replace(simulation.measured, orientations=grains)
        assert find_cusps(unrelated, np.ones(COUNT)) == ([], [])


def test_a_columnar_film_keeps_its_equations(small_set):
    """All its boundaries are pure tilts, but none is held there against a turn about its line."""
    rng, axis = np.random.default_rng(0), np.array([0.0, 0, 1])
    grains = from_axis_angle(axis, rng.uniform(0, 90, (COUNT, 3)))
    turns = rng.uniform(0, 360, (COUNT, 1)) + np.arange(0, 360, 120) + rng.normal(0, 4, (COUNT, 3))
    normals = from_axis_angle(axis, turns)[..., 0]
    film = gbe_jax.Junctions.from_arrays(grains, normals, np.tile(axis, (COUNT, 1)))
    assert not Locks.of(film, traps_of(film)).is_locked.any()


@pytest.mark.long
def test_near_twins_are_not_pulled_into_the_cusp(shared_data):
    junctions = gbe_jax.read_junctions(shared_data / "faults/few_twins.dat")
    truth = np.loadtxt(
        shared_data / "faults/few_twins.truth.csv", delimiter=",", skiprows=1
    ).ravel()
    predicted = gbe_jax.predict(run_fit(junctions, Settings(draws=300)).fit, junctions)
    lowest, truth = np.argsort(truth)[:2], truth / truth.mean()
    assert (predicted["lower"][lowest] < truth[lowest]).all()
    assert (predicted["upper"][lowest] > truth[lowest]).all()
