"""Find the sheets that are flat, as twins and facets are, and fit planes to their whole extent.

A sheet's height is expanded in orthonormal polynomials. The seven of degree 2 and 3 hold noise
alone if it is flat, and otherwise also a bend of unknown size. To fail to see a bend is not enough:
the chord of a bent boundary misses its tangent at the line, and pulls the dihedral angles toward
120°. So the map itself says how bent its boundaries are, and how often those of each misorientation
are flat (empirical Bayes), and a sheet is flat only if the odds then favour it well.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import Symmetry, identities
from gbe_jax.data.extraction.patches import PatchBatch, shape_variance, spreads, whole_sheets
from gbe_jax.data.extraction.voxels import Sheets, join
from gbe_jax.data.grain_map import GrainMap

_FEWEST_FACES = 15
_LEAST_ROUGHNESS = 0.12
# The turn of the normal from a sheet's middle to its rim. The first is that of a plane.
_BENDS = np.radians([0, 3, 6, 12, 24, 48])
_NOISE_FACTORS = 2.0 ** np.arange(-2, 5.5, 0.5)
_LEAST_PROBABILITY = 0.95
_LEAST_ERROR_DEGREES = 0.1  # parallel planes share some of their error, however many they are
_MOST_PEERS = 100
_SAME_ORIENTATION_DEGREES = 2.0
_POWERS = np.array([(degree - y, y) for degree in range(4) for y in range(degree + 1)])


class Planes(NamedTuple):
    """The plane of each flat sheet. Normals point from the lower id to the higher."""

    is_flat: Bool[np.ndarray, "sheet"]
    centres: Float[np.ndarray, "sheet 3"]
    normals: Float[np.ndarray, "sheet 3"]
    normal_covariances: Float[np.ndarray, "sheet 3 3"]
    height_variances: Float[np.ndarray, "sheet"]


class _Shapes(NamedTuple):
    centres: Float[np.ndarray, "sheet 3"]
    normals: Float[np.ndarray, "sheet 3"]
    slopes: Float[np.ndarray, "sheet 2 3"]  # the principal axes, each over its standard deviation
    amplitudes: Float[np.ndarray, "sheet 7"]
    variances: Float[np.ndarray, "sheet"]  # of one amplitude
    scatter: Float[np.ndarray, "sheet"]  # the faces' mean square misfit, less that of stairs


def measure_roughness(sheets: Sheets, spacing: np.ndarray) -> float:
    """How far faces typically stray from a smooth surface, beyond the stairs, in voxels."""
    large = np.flatnonzero(sheets.sizes >= min(4 * _FEWEST_FACES, sheets.sizes.max()))
    shapes = _fit_shapes(sheets, large[:: len(large) // 300 + 1], spacing, roughness=0.3)
    return float(np.sqrt(max(np.median(shapes.scatter), _LEAST_ROUGHNESS**2)))


def find_planes(
    sheets: Sheets, grain_map: GrainMap, spacing: np.ndarray, roughness: float
) -> Planes:
    """Decide which sheets are flat. Lengths are in the unit of `spacing`."""
    count = len(sheets.sizes)
    planes = Planes(
        np.zeros(count, bool), *(np.zeros((count, *shape)) for shape in [(3,), (3,), (3, 3), ()])
    )
    tried = np.flatnonzero(sheets.sizes >= _FEWEST_FACES)
    if not len(tried):
        return planes
    shapes = _fit_shapes(sheets, tried, spacing, roughness)
    factor, likelihoods = _learn_noise(shapes)
    located = grain_map.between(sheets.grains[tried]).located(grain_map.material)
    chances = np.empty_like(likelihoods)
    for interface, is_own in grain_map.material.by_interface(located.interfaces):
        own = likelihoods[is_own], located.misorientations[is_own]
        chances[is_own] = _bend_probabilities(*own, interface.symmetry)

    is_flat = chances[:, 0] > _LEAST_PROBABILITY
    flat, shapes = tried[is_flat], _Shapes(*(part[is_flat] for part in shapes))
    # A sheet's own amplitudes count as much as the map's noise does.
    variances = (factor * shapes.variances + np.square(shapes.amplitudes).mean(axis=1)) / 2
    covariances = variances[:, None, None] * (shapes.slopes.mT @ shapes.slopes)
    normals, covariances = _pool_parallel(
        shapes.normals, covariances, sheets.grains[flat], grain_map
    )
    doubt = chances[is_flat] @ _BENDS**2 + np.radians(_LEAST_ERROR_DEGREES) ** 2
    planes.is_flat[flat], planes.centres[flat], planes.normals[flat] = True, shapes.centres, normals
    planes.normal_covariances[flat] = covariances + doubt[:, None, None] * np.eye(3)
    planes.height_variances[flat] = variances
    return planes


def _fit_shapes(
    sheets: Sheets, chosen: np.ndarray, spacing: np.ndarray, roughness: float
) -> _Shapes:
    patches = whole_sheets(sheets, chosen, spacing)
    shapes = _Shapes(*patches.map(partial(_fit_batch, spacing=spacing, roughness=roughness)))
    return shapes._replace(centres=shapes.centres + patches.centres)


def _fit_batch(batch: PatchBatch, spacing: np.ndarray, roughness: float) -> _Shapes:
    normals = batch.mean_normals(batch.is_real)
    misfits = np.zeros(batch.is_real.shape)
    for num_terms in (3, len(_POWERS), len(_POWERS)):
        rises = np.vecmat(normals.astype(np.float32), batch.steps)
        weights = batch.is_real / (batch.variances(rises, roughness) + misfits / 9)
        weights /= weights.sum(axis=1, keepdims=True)
        centres = np.matvec(batch.offsets, weights)
        across = np.eye(3) - normals[:, :, None] * normals[:, None]
        # A face is as wide as a voxel, which keeps a single row of them from having no width.
        squares, axes = np.linalg.eigh(across @ (spreads(batch, weights) + np.eye(3) / 12) @ across)
        slopes = axes.mT[:, 1:] / np.sqrt(squares[:, 1:, None])
        frames = np.concatenate([slopes, normals[:, None]], axis=1).astype(np.float32)
        x, y, h = np.moveaxis(frames @ (batch.offsets - centres[..., None]), 1, 0)
        xs, ys = ([np.ones_like(h), t, t * t, t * t * t] for t in (x, y))
        terms = np.stack([xs[i] * ys[j] for i, j in _POWERS[:num_terms]], axis=1).astype(float)
        weighted = terms * weights[:, None]
        whiten = np.linalg.inv(np.linalg.cholesky(weighted @ terms.mT + 1e-6 * np.eye(num_terms)))
        amplitudes = np.matvec(whiten, np.matvec(weighted, h))
        misfits = (h - np.vecmat(np.vecmat(amplitudes, whiten), terms)) ** 2
        tilts = np.vecmat(amplitudes[:, :3], whiten[:, :3, :3])[:, 1:]
        normals = unit(normals - np.vecmat(tilts, slopes))

    excess = misfits - rises**2 / 12
    is_seen = batch.is_real & ~batch.is_doubtful
    scatter = (excess * is_seen).sum(axis=1) / np.maximum(is_seen.sum(axis=1), 1)
    variances = shape_variance(batch, weights, normals, spacing, roughness)
    return _Shapes(centres, normals, slopes, amplitudes[:, 3:], variances, scatter)


def _learn_noise(shapes: _Shapes) -> tuple[float, Float[np.ndarray, "sheet bend"]]:
    """The likeliest factor on the variances, and with it each bend's log likelihood.

    Noise that is correlated from voxel to voxel takes the factor above 1.
    """
    widths = 1 / np.linalg.norm(shapes.slopes, axis=-1)
    degrees = _POWERS[3:].sum(axis=1)
    # The amplitude that turns the normal by one radian on the way to the rim.
    reach = np.exp(np.log(widths) @ _POWERS[3:].T / degrees) / np.where(degrees == 2, 4, 12)
    bent = np.square(_BENDS[:, None] * reach[:, None])

    def likelihoods(factor: float, every: int = 1) -> np.ndarray:
        variances = bent[::every] + factor * shapes.variances[::every, None, None]
        misfits = (shapes.amplitudes[::every, None] ** 2 / variances).sum(axis=-1)
        # Student's t with 8 degrees of freedom, since some sheets are noisier than others.
        return -np.log(variances).sum(axis=-1) / 2 - (8 + 7) / 2 * np.log1p(misfits / 8)

    def evidence(factor: float) -> float:
        each = likelihoods(factor, every=len(bent) // 2000 + 1)
        return logsumexp(each + np.log(_mixing_weights(each)), axis=1).sum()

    factor = max(_NOISE_FACTORS, key=evidence)
    return factor, likelihoods(factor)


def _mixing_weights(log_likelihoods: Float[np.ndarray, "sheet bend"]) -> Float[np.ndarray, "bend"]:
    """By expectation–maximisation, with one imagined sheet of each bend."""
    likelihoods = softmax(log_likelihoods, axis=1)
    weights = np.ones(likelihoods.shape[1])
    for _ in range(50):
        weights = weights * ((1 / (likelihoods @ weights)) @ likelihoods) + 1
        weights /= weights.sum()
    return weights


def _bend_probabilities(
    log_likelihoods: np.ndarray, misorientations: np.ndarray, symmetry: Symmetry
) -> Float[np.ndarray, "sheet bend"]:
    """Posterior probabilities, with flatness as common as it is among like misorientations."""
    # The sorted cosines of half the angles of a misorientation's equivalents are the same for all
    # of them. So scaled, their distances are roughly angles between misorientations.
    group = identities(symmetry).reshape(-1, 9)
    traces = misorientations.reshape(-1, 9) @ group.T
    invariants = 2 * np.sort(np.sqrt(np.clip(traces + 1, 0, None) / len(group)), axis=1)
    count = len(invariants)
    _, nearest = KDTree(invariants).query(
        invariants, _MOST_PEERS, distance_upper_bound=np.radians(_SAME_ORIENTATION_DEGREES)
    )
    sheet, rank = np.nonzero((nearest < count) & (nearest != np.arange(count)[:, None]))
    peers = csr_array((np.ones(len(sheet)), (sheet, nearest[sheet, rank])), (count, count))

    likelihoods, overall = softmax(log_likelihoods, axis=1), _mixing_weights(log_likelihoods)
    chances, if_bent = np.zeros_like(likelihoods), overall[1:] / overall[1:].sum()
    for _ in range(50):
        flat, *bent = (peers @ chances + overall).T
        chances = likelihoods * np.column_stack([flat, np.outer(np.sum(bent, axis=0), if_bent)])
        chances /= chances.sum(axis=1, keepdims=True)
    return chances


def _pool_parallel(
    normals: np.ndarray, covariances: np.ndarray, grains: np.ndarray, grain_map: GrainMap
) -> tuple[np.ndarray, np.ndarray]:
    """Give one normal to planes that agree, share a grain, and have like grains beyond."""
    # Entry 2i + j is side j of plane i. The tree pairs the entries of one grain.
    sides = KDTree(grains.reshape(-1, 1)).query_pairs(0.5, output_type="ndarray").T
    matrices, _, interfaces = grain_map.between(grains.ravel()[sides.T ^ 1]).located(
        grain_map.material
    )
    angles = grain_map.material.disorientations(matrices, interfaces)
    one, other = sides[:, angles < _SAME_ORIENTATION_DEGREES] // 2
    lengthwise = normals[:, :, None] * normals[:, None]
    senses = np.sign(np.vecdot(normals[one], normals[other]))
    gaps = normals[one] - senses[:, None] * normals[other]
    spread = covariances[one] + covariances[other] + 1e-4 * lengthwise[one]
    agree = np.vecdot(gaps, np.matvec(np.linalg.inv(spread), gaps)) < 12  # χ² of 2 degrees, 99.8%
    sets = join(one[agree], other[agree], len(normals))

    # The pooled normal n minimises Σ nᵀ Pᵢ n, where Pᵢ is the precision across normal i.
    precisions = np.zeros_like(covariances)
    np.add.at(precisions, sets, np.linalg.inv(covariances + lengthwise) - lengthwise)
    values, axes = np.linalg.eigh(precisions[sets])
    pooled = axes[..., 0] * np.sign(np.vecdot(axes[..., 0], normals))[:, None]
    return pooled, (axes[..., 1:] / values[:, None, 1:]) @ axes[..., 1:].mT
