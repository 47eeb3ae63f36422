"""Junctions in equilibrium under a known energy function, as a measurement would see them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Shaped

from gbe_jax.basis.field import BoundaryFunction
from gbe_jax.crystal.phases import Material, Symmetries
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import CUBIC
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError, require_between, require_choice, whole_number
from gbe_jax.simulation.geometry import (
    LEAST_DIHEDRAL_DEGREES,
    crystal_frames,
    join,
    random_grains,
    turn_normals,
    turns,
)
from gbe_jax.simulation.microstructures import boundary_kinds, mixture
from gbe_jax.simulation.phases import energies_of, in_phases
from gbe_jax.simulation.relaxation import relax
from gbe_jax.simulation.toy_energy import (
    PlaneEnergy,
    cusped_energy,
    require_twins,
    toy_energy,
    twin_misorientation,
)

_MOST_JUNCTIONS = 5_000_000
_BATCH = 256  # junctions; one fixed size, so that the energy is compiled once
_NEWTON_STEPS = 12
_LONGEST_STEP = 0.3  # radians
_TOLERANCE = 1e-10
_MOST_ORIENTATION_NOISE_DEGREES = 0.5
_OUTLIER_DEGREES = 35.0
_ANNEALED_TWINS = 0.45


class Simulation(NamedTuple):
    """What `simulate` returns, and what only a test or a benchmark may know."""

    measured: Junctions
    energies: Float[np.ndarray, "junction 3"]
    exact: Junctions  # before noise
    microstructure: str | None

    @property
    def kinds(self) -> Shaped[np.ndarray, "junction 3"]:
        """Each boundary's kind, from `microstructures.KINDS`."""
        return boundary_kinds(self.exact, self.microstructure)


def simulate(
    num_junctions: int = 5000,
    *,
    energy: BoundaryFunction | Mapping[str, BoundaryFunction | float] | None = None,
    symmetry: Symmetries = CUBIC,
    noise: float = 0.0,
    outliers: float = 0.0,
    twins: float | None = None,
    texture: float | None = None,
    seed: int = 0,
    microstructure: str | None = None,
) -> tuple[Junctions, Float[np.ndarray, "junction 3"]]:
    """Draw grains and lines at random, and turn the boundaries until their forces balance.

    By default only smooth equilibria with every dihedral angle between 5° and 180° are kept. With
    a `microstructure`, each line moves to its least energy, and so boundaries lock in cusps.

    Args:
        num_junctions: how many to make.
        energy: γ(misorientation (3, 3), normal in crystal a (3,)) → a positive scalar, in
            `jax.numpy` and twice differentiable in the normal. With a `microstructure` it may
            have cusps. By default `toy_energy(symmetry, microstructure)`. Several phases
            may have a function or a number for each name, such as 'alpha' and 'alpha/beta'.
        symmetry: the crystal's Laue group; or each phase's, as in 'alpha=6/mmm,beta=m-3m'. Twins,
            facets and added low angles are in the first, and some grains of two are related.
        noise: in degrees, the standard deviation of each normal's turn about the line, and of the
            line's tilt about each axis across it. Orientations get as much, but at most 0.5°.
        outliers: the share of junctions whose normals are off by up to 35° more.
        twins: the share of junctions with a twin: by default 0, or 0.45 if annealed. Without a
            `microstructure` it is the first boundary, and only near the coherent twin.
        texture: in degrees, the standard deviation about each axis of the grains' scatter around
            the cube orientation. By default orientations are uniform.
        seed: equal seeds give equal junctions, and the noise does not change those beneath it.
        microstructure: "annealed" for a metal with exact twins, on {111} or titanium's {10-12};
            "faceted" for a ceramic with facets on {100} if it is cubic, and otherwise on (001).

    Returns:
        The junctions, and the true energy at each boundary as it is measured, noise included.
        With a `microstructure` it is the energy before noise, which takes boundaries off cusps.

    Examples:
        >>> junctions, energies = gbe_jax.simulate(300, noise=2.0, twins=0.1)
        >>> len(junctions), energies.shape
        (300, (300, 3))
    """
    made = simulate_with_truth(
        num_junctions,
        energy=energy,
        symmetry=symmetry,
        noise=noise,
        outliers=outliers,
        twins=twins,
        texture=texture,
        seed=seed,
        microstructure=microstructure,
    )
    return made.measured, made.energies


def simulate_with_truth(
    num_junctions: int = 5000,
    *,
    energy: BoundaryFunction | Mapping[str, BoundaryFunction | float] | None = None,
    symmetry: Symmetries = CUBIC,
    noise: float = 0.0,
    outliers: float = 0.0,
    twins: float | None = None,
    texture: float | None = None,
    seed: int = 0,
    microstructure: str | None = None,
) -> Simulation:
    """`simulate`, with the junctions before noise and the kind of each boundary."""
    if microstructure is not None:
        require_choice("microstructure", microstructure, ("annealed", "faceted"))
    if twins is None:
        twins = _ANNEALED_TWINS if microstructure == "annealed" else 0.0
    count = whole_number("the number of junctions", num_junctions, least=1)
    require_between("the number of junctions", count, 1, _MOST_JUNCTIONS)
    require_between("noise, in degrees,", noise, 0, 90)
    require_between("the share of outliers", outliers, 0, 1)
    require_between("the share of twins", twins, 0, 1)
    if texture is not None:
        require_between("texture, in degrees,", texture, 0.5, 180)
    material = Material.of(symmetry)
    symmetry = material[0].symmetry
    if not material[0].is_crystal:
        raise InputError("at least one phase must be a crystal: give it a Laue group")
    if twins and microstructure == "faceted":
        raise InputError(
            "a faceted microstructure has no twins: leave them out, or ask for annealed"
        )
    if twins or microstructure == "annealed":
        require_twins(symmetry)
    drawing, blurring = np.random.default_rng(whole_number("seed", seed, least=0)).spawn(2)

    with jax.enable_x64(True):
        main = toy_energy(symmetry, microstructure)
        functions = energies_of(material, energy, main, bool(microstructure))
        for function in functions:
            _require_scalar_function(function)
        if microstructure:
            planar = (
                cusped_energy(symmetry, microstructure) if x is main else _curry(x)
                for x in functions
            )
            settle = partial(relax, tuple(planar))
            sorts = mixture(microstructure, drawing, symmetry, texture, twins)
        else:
            settle = partial(_balance, functions)
            attempts = partial(_attempts, drawing, symmetry, texture)
            share = round(twins * count) / count
            sorts = [(1 - share, partial(attempts, False)), (share, partial(attempts, True))]
        shares, draws = zip(*sorts, strict=True)
        if material[1:]:
            draws = tuple(partial(in_phases, draw, material, drawing) for draw in draws)
        numbers = np.diff(np.rint(count * np.cumsum([0, *shares]))).astype(int)
        parts = [_equilibria(settle, *sort) for sort in zip(draws, numbers, strict=True) if sort[1]]
        exact = join(parts)[drawing.permutation(count)]
        measured = _blur(exact, noise, outliers, blurring)
        truth = _profiles(functions, exact if microstructure else measured)[0]
    if not np.isfinite(truth).all():
        raise InputError("the energy function is not finite at every boundary: look for a 0/0")
    return Simulation(measured, truth, exact, microstructure)


@lru_cache(maxsize=8)  # so that an energy is compiled once
def _curry(energy: BoundaryFunction) -> PlaneEnergy:
    return partial(Partial, energy)


def _attempts(
    rng: np.random.Generator, symmetry: str, texture: float | None, twinned: bool
) -> Junctions:
    """Random junctions with 120° angles."""
    count = 4 * _BATCH
    grains = random_grains(rng, count, texture)
    first = unit(rng.normal(size=(count, 3)))
    if twinned and (twin := twin_misorientation(symmetry)):
        grains[:, 2] = turns(rng.normal(0, 1.5, (count, 3))) @ twin[0] @ grains[:, 1]
        first = unit(twin[1] @ grains[:, 1] + rng.exponential(0.3, (count, 1)) * first)
    lines = unit(np.cross(first, rng.normal(size=(count, 3))))
    parallel = Junctions(grains, first[:, None].repeat(3, axis=1), lines, symmetry)
    return turn_normals(parallel, np.radians([0, 120, 240]))


def _equilibria(
    settle: Callable[[Junctions], Junctions], attempts: Callable[[], Junctions], count: int
) -> Junctions:
    found: list[Junctions] = []
    while (total := sum(map(len, found))) < count:
        if len(found) >= 3 and total < 4 * len(found):
            raise InputError(
                "hardly any junction reaches equilibrium under this energy function. It must be "
                "finite, positive and smooth in the normal, and no boundary may pull harder than "
                "the other two together."
            )
        found.append(settle(attempts()))
    return join(found)[:count]


def _balance(energies: tuple[BoundaryFunction, ...], junctions: Junctions) -> Junctions:
    """Those that reach equilibrium when Newton's method turns the second and third normals.

    Across the line, as complex numbers, a boundary at angle θ pulls with (γ + iγ′) e^{iθ}, and
    turning it changes that by i (γ + γ″) e^{iθ}.
    """
    start = np.radians([0, 120, 240])
    angles = np.tile(start, (len(junctions), 1))
    balanced = np.zeros(len(junctions), bool)
    active = np.arange(len(junctions))
    for _ in range(_NEWTON_STEPS):
        value, slope, curvature = _profiles(
            energies, turn_normals(junctions[active], angles[active] - start)
        )
        with np.errstate(all="ignore"):  # attempts that are not finite are dropped below
            directions = np.exp(1j * angles[active])
            force = np.sum((value + 1j * slope) * directions, axis=1)
            _, second, third = (1j * (value + curvature) * directions).T
            step = np.stack([force * third.conj(), -force * second.conj()], axis=1).imag
            step /= (second * third.conj()).imag[:, None]
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
            arrived = np.abs(force) < _TOLERANCE * value.mean(axis=1)
        balanced[active] = arrived & (value > 0).all(axis=1)
        going = ~arrived & np.isfinite(step).all(axis=1)
        active = active[going]
        angles[active, 1:] -= step[going]
        if not len(active):
            break
    dihedrals = np.degrees(np.diff(angles, axis=1, append=2 * np.pi))
    convex = ((dihedrals > LEAST_DIHEDRAL_DEGREES) & (dihedrals < 180)).all(axis=1)
    return turn_normals(junctions, angles - start)[balanced & convex & junctions.usable()]


def _profiles(
    energies: tuple[BoundaryFunction, ...], junctions: Junctions
) -> Float[np.ndarray, "3 junction 3"]:
    """γ, γ′ and γ″ at each boundary, as its normal turns about the line."""
    arrays, found = crystal_frames(junctions), np.empty((3 * len(junctions), 3))
    for number in np.unique(interfaces := junctions.interfaces.ravel()):
        own = np.flatnonzero(interfaces == number)
        rows = np.resize(own, (math.ceil(len(own) / (3 * _BATCH)), 3 * _BATCH))
        batches = [_derivatives(energies[number], *(x[batch] for x in arrays)) for batch in rows]
        found[own] = np.concatenate(batches)[: len(own)]
    return found.T.reshape(3, -1, 3)


@partial(jax.jit, static_argnums=0)
def _derivatives(energy: BoundaryFunction, *boundaries: Array) -> Float[Array, "boundary 3"]:
    def at(misorientation: Array, normal: Array, tangent: Array) -> Array:
        def turned(angle: Array) -> Array:
            direction = jnp.cos(angle) * normal + jnp.sin(angle) * tangent
            return jnp.asarray(energy(misorientation, direction), float)

        zero, one = (jnp.zeros(()),), (jnp.ones(()),)
        (value, slope), (_, curvature) = jax.jvp(lambda a: jax.jvp(turned, (a,), one), zero, one)
        return jnp.stack([value, slope, curvature])

    return jax.vmap(at)(*boundaries)


def _blur(exact: Junctions, noise: float, outliers: float, rng: np.random.Generator) -> Junctions:
    count = len(exact)
    errors = noise * rng.normal(size=(count, 3))
    is_outlier = rng.permutation(count)[:, None] < round(outliers * count)
    errors += is_outlier * rng.uniform(-_OUTLIER_DEGREES, _OUTLIER_DEGREES, (count, 3))
    normals = turn_normals(exact, np.radians(errors)).normals_sample
    tilts = turns(noise * np.cross(exact.lines_sample, rng.normal(size=(count, 3))))
    wobbles = turns(min(noise, _MOST_ORIENTATION_NOISE_DEGREES) * rng.normal(size=(count, 3, 3)))
    lines = np.einsum("nij,nj->ni", tilts, exact.lines_sample)
    blurred = replace(
        exact,
        orientations=wobbles @ exact.orientations,
        normals_sample=normals @ tilts.mT,
        lines_sample=lines,
    )
    return blurred.in_material(exact.material, exact.grain_phases)


def _require_scalar_function(energy: BoundaryFunction) -> None:
    expected = "energy must be a JAX function of a misorientation (3, 3) and a normal (3,)"
    try:
        shape = jax.eval_shape(lambda *at: jnp.asarray(energy(*at)), np.eye(3), np.ones(3)).shape
    except TypeError as error:
        raise InputError(
            f"{expected}, written with jax.numpy, but calling it failed: {error}"
        ) from error
    if shape:
        raise InputError(f"{expected} that returns a scalar, but it returns shape {shape}")
