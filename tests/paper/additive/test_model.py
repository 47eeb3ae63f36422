import jax
import numpy as np
import pytest

import gbe_jax
from gbe_jax.inference.results import Fit
from gbe_jax.paper.additive import model as additive
from gbe_jax.paper.additive.latent import Priors, Variances, variances_log_density
from gbe_jax.paper.additive.mode import held_out_residuals
from tests.precision import loose_products, lowered_programs

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::gbe_jax.errors.ConvergenceWarning"),
]


@pytest.fixture(scope="module")
def fits(small_set):
    """The posterior and the mode, from programs that a GPU would not round to TF32."""
    options = {"model": "additive", "draws": 300, "progress": False}
    with lowered_programs() as programs, pytest.warns(gbe_jax.DataWarning, match="a constant"):
        made = [Fit.open(gbe_jax.fit(small_set[0], map=map, **options)) for map in (False, True)]
    assert not loose_products(programs)
    return made


def test_blocks_are_the_cross_product_with_the_line(fits, x64):
    junctions, field, beta = fits[1].junctions, fits[1].field, fits[1].coefficients[0]
    boundaries = junctions.boundaries
    axes = np.broadcast_to(np.eye(3)[:, None], (3, len(boundaries), 3))
    crystal = boundaries.misorientations, boundaries.normals_crystal
    vectors = np.transpose([field.design(*crystal, axis)[1] @ beta for axis in axes])
    total = (
        np.einsum("nij,ni->nj", boundaries.orientations_a, vectors).reshape(-1, 3, 3).sum(axis=1)
    )
    system = additive.herring_system(junctions, field)
    np.testing.assert_allclose(
        np.linalg.norm(system.residuals(system.field(beta.reshape(-1, 3))), axis=1),
        np.linalg.norm(np.cross(total, junctions.lines_sample), axis=1),
    )


def test_every_draw_is_positive_with_mean_one_and_less_likely_than_the_mode(fits, x64):
    system = additive.herring_system(fits[0].junctions, fits[0].field)

    @jax.jit
    @jax.vmap
    def describe(beta, noise, latent):
        field = system.field(beta.reshape(-1, 3))
        size = (field**2).mean() ** 0.5  # back to the shell, where the densities compare
        variances = Variances(noise / size**2, latent / size**2)
        free, residuals = variances.unconstrain(), system.residuals(field / size)
        prior = -((beta / size / Priors().coefficient_deviation) ** 2).sum() / 2
        return system.energies(field), prior + variances_log_density(
            free, system, Priors(), residuals
        )

    names = "beta", "noise_variance", "latent_covariance"
    (energies, densities), (_, (highest,)) = jax.device_get(
        [describe(*(np.concatenate(fit.posterior[name].values) for name in names)) for fit in fits]
    )
    assert energies.min() >= 0
    np.testing.assert_allclose(energies.mean(axis=(1, 2)), 1)
    assert densities.max() < highest
    # A Gaussian's draws lie half a unit a dimension below its mode: 74 on the shell, 7 variances.
    assert highest - densities.mean() == pytest.approx(81 / 2, rel=0.25)


def test_a_fold_has_no_say_in_its_own_prediction(fits, x64):
    junctions, folds = fits[1].triples, np.arange(fits[1].used.sum()) % 5
    _, system, mode = additive.fit_mode(junctions, gauge="shell")
    # Equations that weigh a hundred times as much would be nearly met, were they fitted.
    factors = np.where(folds == 0, 10.0, 1.0)[:, None, None, None]
    loud = system._replace(blocks=system.blocks * factors)
    plain, magnified = (
        held_out_residuals(each, Priors(), "shell", mode, folds) for each in (system, loud)
    )
    np.testing.assert_allclose(magnified[folds == 0] / 10, plain[folds == 0], atol=0.01)
    constant = np.cross(junctions.normals_sample.sum(axis=1), junctions.lines_sample)
    ratio = np.square(plain).sum() / np.square(constant).sum()
    assert fits[1].held_out.ratio == pytest.approx(ratio, rel=0.02)


def test_predictions_bracket_the_mode(fits):
    posterior, mode = (gbe_jax.predict(fit, fit.junctions, capillarity=False) for fit in fits)
    assert ((posterior["lower"] < mode["energy"]) & (mode["energy"] < posterior["upper"])).all()


@pytest.mark.parametrize("num_basis", [3, 101])
def test_refuses_a_basis_of_the_wrong_size(small_set, num_basis):
    with pytest.raises(gbe_jax.InputError, match="num_basis"):
        gbe_jax.fit(small_set[0], model="additive", num_basis=num_basis)


def test_the_statistics_are_those_that_arviz_reads(fits):
    stats = fits[0].sample_stats
    assert not (stats["diverging"] | stats["capped"]).any()
    # The energy is that of the last draw, plus half a χ² with a degree for each coefficient.
    kinetic = stats["energy"].to_numpy()[:, 1:] + stats["lp"].to_numpy()[:, :-1]
    assert kinetic.mean() == pytest.approx(75 / 2, rel=0.02)
    assert kinetic.var() == pytest.approx(75 / 2, rel=0.15)
