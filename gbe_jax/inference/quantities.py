"""From the chains' raw draws to the variables of the posterior."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.basis.discrepancy import Discrepancy, white_noise
from gbe_jax.basis.expansion import Expansion
from gbe_jax.crystal.phases import Interface, Located
from gbe_jax.observations.source import ALL, GENERAL, LOW_ANGLE, LogLinear

SAMPLE = 1024
"""The boundaries that stand for a kind."""

_FOR_RATIOS = 4  # times as many, since the junctions tell a ratio of means to a part in a thousand
_RATIOS = {"interface_ratio": GENERAL, "interface_ratio_all": ALL}
_LEAST_ENERGY = 1e-3
_SPARE = 64  # other errors borrow a draw's η from here on. ε has hundreds, and hardly feels one


def sample_of(field: Expansion, boundaries: Located, count: int = SAMPLE) -> np.ndarray:
    """The basis at so many of them. If they are fewer, they take turns."""
    rows = np.resize(np.random.default_rng(0).permutation(len(boundaries[1])), count)
    return field.at(boundaries.take(rows))


class Named(NamedTuple):
    """The mean energy of each kind of boundary, as `Source.named` has them, with its ε.

    Attributes:
        means: take (β, η) to each name's energy.
        last: takes them to the energies at the last name's sample.
        interfaces: each name's.
        errors: of each mean, as that of the material rather than of the measured boundaries.
    """

    names: list[str]
    means: Float[np.ndarray, "name coefficient+feature"]
    last: Float[np.ndarray, "boundary coefficient+feature"]
    interfaces: list[Interface]
    errors: Float[np.ndarray, "name"]

    @classmethod
    def of(
        cls, field: Expansion, named: dict[str, Located], discrepancy: Discrepancy, mean: np.ndarray
    ) -> Self:
        means, errors, most = [], [], SAMPLE * (_FOR_RATIOS if field.phases else 1)
        for boundaries in named.values():
            count = min(len(boundaries.normals), most)
            sample = sample_of(field, boundaries, -(-count // SAMPLE) * SAMPLE)
            parts = [
                _with_features(discrepancy, x, mean)
                for x in np.split(sample, len(sample) // SAMPLE)
            ]
            means.append(np.vstack(parts)[:count].mean(axis=0))
            # All the records of one boundary have the same trace, or nearly.
            traces = np.trace(boundaries.misorientations, axis1=1, axis2=2).round(9)
            errors.append(np.std(sample[:count] @ mean) / min(len(np.unique(traces)), count) ** 0.5)
        interfaces = [field.material.interface(each.interfaces[0]) for each in named.values()]
        return cls([*named], np.array(means), np.float32(parts[0]), interfaces, np.array(errors))  # type: ignore[arg-type]

    def places(self, kind: str) -> list[int]:
        """Of each interface's `GENERAL` or `ALL`, by rising number. The second stands in for the
        first where every boundary is special."""
        present = sorted(set(self.interfaces), key=lambda interface: interface.number)
        choices = ([x.qualify(each) for each in (kind, ALL)] for x in present)
        return [next(self.names.index(x) for x in names if x in self.names) for names in choices]


class Noise(NamedTuple):
    """A group's variables: how their names begin, its parameters, and what those give."""

    prefix: str
    parameters: tuple[str, ...]
    readings: dict[str, LogLinear]


class Ruler(NamedTuple):
    """One J/m² is row·β + offset ± error, for β in the gauge that is sampled."""

    row: Float[np.ndarray, "coefficient"]
    offset: float
    error: float


class Reader(NamedTuple):
    """Plain data, so that a checkpoint can hold it.

    Attributes:
        origin, factor: β = origin + factor·position.
        mean_basis: takes β to the mean observed energy, which is made 1.
        noises: in the order in which they follow the level scales, among the parameters.
        steps: the names of the twins whose energies are steps.
        law: the place of its weight among the coefficients.
    """

    origin: Float[Array, "coefficient"]
    factor: Float[Array, "coefficient white"]
    mean_basis: Float[np.ndarray, "coefficient"]
    named: Named
    noises: list[Noise]
    steps: tuple[str, ...]
    has_planes: bool
    ruler: Ruler | None = None
    law: int | None = None

    @property
    def has_ratios(self) -> bool:
        return len(set(self.named.interfaces)) > 1

    def read(self, draws: dict[str, Any], seed: int) -> dict[str, np.ndarray]:
        """Each draw has its own ε, as `energy_function(draw=…)` has it. A mode has none."""
        shape = draws["position"].shape[:2]
        labels = np.column_stack([np.full(np.prod(shape), seed), *np.indices(shape).reshape(2, -1)])
        white = white_noise(labels).reshape(*shape, -1) * (len(labels) > 1)
        parts = self.origin, self.factor, self.mean_basis, self.named.means, self.named.last
        beta, energies, spread, scales = map(
            np.asarray, _energies(draws["position"], white, *parts)
        )
        sizes = [len(noise.parameters) for noise in self.noises]
        log_scales, *noises = np.split(
            draws["parameters"], np.cumsum([0, *sizes[:-1]]) - sum(sizes), -1
        )
        found = {
            "beta": beta,
            "level_scale": np.exp(log_scales),
            "named_energy": energies,
            "contrast": spread / (energies[..., -1] + 1e-9),
        }
        if self.law is not None:
            found["law_weight"] = beta[..., self.law] * scales
        if self.ruler:
            row, offset, error = self.ruler
            units = beta @ row * scales + offset + error * white[..., _SPARE]
            found["mean_energy"] = scales / np.maximum(units, 0.05 * np.median(units))
        for (prefix, _, readings), own in zip(self.noises, noises, strict=True):
            found[f"{prefix}noise_parameter"] = own
            found |= {prefix + name: reading(own) for name, reading in readings.items()}

        by_name = dict(zip(self.named.names, np.moveaxis(energies, -1, 0), strict=True))
        first, interface = self.named.names[0], self.named.interfaces[0]
        is_cusp = first not in map(interface.qualify, (LOW_ANGLE, GENERAL, ALL))
        if interface.qualify(GENERAL) in by_name and is_cusp and not interface.is_interphase:
            found["twin_ratio"] = energies[..., 0] / by_name[interface.qualify(GENERAL)]
        if self.has_ratios:
            scores = white[..., _SPARE + 1 :][..., : len(self.named.names)]
            means = np.maximum(energies + scores * self.named.errors, _LEAST_ENERGY)
            for name, kind in _RATIOS.items():
                own = means[..., self.named.places(kind)]
                found[name] = own / own[..., :1]
        if self.steps:
            found["twin_energy"] = np.stack([by_name[name] for name in self.steps], axis=-1)
        if not self.has_planes:  # as these fits have always had them
            kinds = {"general_energy": GENERAL, "low_angle_energy": LOW_ANGLE}
            found |= {name: by_name[kind] for name, kind in kinds.items() if kind in by_name}
            found |= {"general_spread": spread} if GENERAL in by_name else {}
        return found

    def labelled(self) -> dict[str, tuple[str, tuple[str, ...]]]:
        """The dimension and the labels of each variable that has some."""
        found = {f"{x}noise_parameter": (f"{x}parameter", names) for x, names, _ in self.noises}
        found |= {"twin_energy": ("twin", self.steps)} if self.steps else {}
        if self.has_ratios:
            pairs = tuple(self.named.interfaces[at].name for at in self.named.places(ALL))
            found |= dict.fromkeys(_RATIOS, ("interface", pairs))
        return found | {"named_energy": ("name", tuple(self.named.names))}


@quick_jit
def _with_features(discrepancy: Discrepancy, values: Array, mean: Array) -> Array:
    return jnp.hstack([values, discrepancy.features(values, mean)])


@quick_jit
@full_precision()
def _energies(
    at: Array, white: Array, origin: Array, factor: Array, mean: Array, means: Array, last: Array
) -> tuple[Array, ...]:
    """β, each name's energy, the standard deviation among the last name's boundaries, and the mean
    energy by which β was divided."""
    beta = origin[None, None] + at @ factor.T
    beta /= (scales := beta @ mean)[..., None]
    both = jnp.concatenate([beta, white], axis=-1)
    spread = jnp.std(both.astype(last.dtype) @ last.T, axis=-1).astype(beta.dtype)
    return beta, jnp.maximum(both @ means.T, 0), spread, scales
