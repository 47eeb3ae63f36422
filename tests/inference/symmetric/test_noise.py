import numpy as np
import pytest

from gbe_jax.inference.symmetric.noise import Forces, Noise, inverse_cholesky


def directions(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def test_inverse_cholesky_matches_lapack():
    rng = np.random.default_rng(0)
    variances, angles = rng.lognormal(size=(6, 3)), rng.uniform(0, 7, (6, 3))
    scale = sum(
        share * np.einsum("nk,nki,nkj->nij", variances, *[directions(angles + turn)] * 2)
        for share, turn in [(1, 0), (0.3, np.pi / 2)]
    )
    expected = np.linalg.inv(np.linalg.cholesky(scale))
    np.testing.assert_allclose(
        inverse_cholesky(variances, directions(angles), 0.3), expected, atol=1e-12
    )


def test_recovers_noise_that_grows_toward_low_energies():
    rng, count = np.random.default_rng(1), 4000
    energies, torques = rng.uniform(0.5, 1.2, (count, 3)), rng.normal(size=(count, 3))
    tangents = directions(np.radians([0, 120, 240] + rng.normal(size=(count, 3)) * 15))
    deviations = 0.05 / energies
    residuals = np.einsum("nk,nki->ni", deviations * rng.normal(size=(count, 3)), tangents)
    residuals /= np.sqrt(rng.chisquare(6, (count, 1)) / 6)
    forces = Forces(energies, torques, energies, residuals, tangents, np.ones(count))

    noise = Noise.fit(forces)
    assert noise.degrees_of_freedom == pytest.approx(6, rel=0.25)
    fitted = np.sqrt(noise.variances(forces))
    assert np.corrcoef(fitted.ravel(), deviations.ravel())[0, 1] > 0.9
    assert np.median(fitted / deviations) == pytest.approx(1, abs=0.15)
