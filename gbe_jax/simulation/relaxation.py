"""Equilibria by least energy, which leaves boundaries exactly in the cusps that can hold them.

Across the line, as complex numbers, boundary k runs from the line at z to a far end pinned at
pₖ on the unit circle. The line moves to the minimum of

    E(z) = Σₖ |pₖ − z| γₖ(arg(pₖ − z)).

E has a crease wherever a boundary lies in a cusp, and the minimum is often on one. The ellipsoid
method converges there as it does elsewhere, and need not be told where the cusps are.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.simulation.geometry import LEAST_DIHEDRAL_DEGREES, crystal_frames, turn_normals
from gbe_jax.simulation.toy_energy import PlaneEnergy

BATCH = 128  # junctions; one fixed size, so that the energy is compiled once
_CUTS = 200  # each leaves 77% of the ellipse's area
_PROBE = 1e-5  # the step that must raise the energy in every direction
_SHORTEST_BOUNDARY = 0.05
_WIDEST_DEGREES = 210.0  # beyond that, a reader may doubt the normals' signs


def relax(energy: PlaneEnergy | tuple[PlaneEnergy, ...], pinned: Junctions) -> Junctions:
    """Move the lines of `BATCH` junctions, whose boundaries end at distance 1, to least energy.

    Junctions that lose a boundary on the way, or that stop short of a minimum, are dropped.
    Several phases have an energy for each interface.
    """
    frames = (array.reshape(len(pinned), 3, *array.shape[1:]) for array in crystal_frames(pinned))
    start = np.radians(np.cumsum(pinned.dihedral_angles[:, [2, 0, 1]], axis=1))[:, [2, 0, 1]]
    each = energy if isinstance(energy, tuple) else (energy,)
    found = _minimise(each, np.exp(1j * start), pinned.interfaces, *frames)
    turned, values, at_minimum = map(np.asarray, found)
    if not np.isfinite(values).all():
        raise InputError(
            "the energy function is not finite at every boundary. At the tip of a cusp, rounding "
            "can take 1 − cos² below 0: clip it, or use the length of a cross product."
        )
    relaxed = turn_normals(pinned, turned)
    dihedrals = relaxed.dihedral_angles
    sound = (values > 0) & (dihedrals > LEAST_DIHEDRAL_DEGREES) & (dihedrals < _WIDEST_DEGREES)
    in_order = dihedrals.sum(axis=1) < 540
    return relaxed[at_minimum & in_order & sound.all(axis=1) & relaxed.usable()]


@partial(jax.jit, static_argnums=0)
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0, 0))
@jax.numpy_dtype_promotion("standard")  # points of the plane are complex numbers
def _minimise(
    by_interface: tuple[PlaneEnergy, ...],
    ends: Complex[Array, "3"],
    interfaces: Int[Array, "3"],
    misorientations: Float[Array, "3 3 3"],
    normals: Float[Array, "3 3"],
    tangents: Float[Array, "3 3"],
) -> tuple[Float[Array, "3"], Float[Array, "3"], Bool[Array, ""]]:
    """How far each boundary turns, its energy then, and whether the line is at a minimum."""
    profiles = [jax.vmap(energy)(misorientations) for energy in by_interface]

    def own(profiles: list[Any], interface: Array, normal: Array) -> Array:
        return jnp.stack([jnp.asarray(at(normal), float) for at in profiles])[interface]

    def energies(headings: Array) -> Array:
        """γₖ after boundary k has turned by the argument of the unit number `headings[k]`."""
        turned = headings.real[:, None] * normals + headings.imag[:, None] * tangents
        return jax.vmap(own)(profiles, interfaces, turned)

    def cut(_: int, ellipse: tuple[Array, Array]) -> tuple[Array, Array]:
        """Enclose the downhill half of the ellipse {line + axes · u : |u| ≤ 1} in a new one."""
        line, axes = ellipse
        directions = jnp.sign(ends - line)
        values, torques = jax.jvp(energies, (directions / ends,), (1j * directions / ends,))
        # At a cusp's very tip the slope may come out as 0/0, and 0 is among its subgradients.
        force = jnp.sum((values + 1j * jnp.where(jnp.isfinite(torques), torques, 0)) * directions)
        downhill = (axes * force.conj()).real
        downhill /= jnp.linalg.norm(downhill)
        reach = jnp.sum(axes * downhill)
        halved = line + reach / 3, (4 / 3) ** 0.5 * (axes - (1 - 3**-0.5) * reach * downhill)
        return jax.tree.map(partial(jnp.where, jnp.isfinite(reach)), halved, ellipse)

    line, _ = jax.lax.fori_loop(0, _CUTS, cut, (jnp.array(0j), jnp.array([1, 1j])))

    # E's slope is linear in the direction between creases, and those run along the boundaries.
    directions = jnp.sign(ends - line)
    probes = line + _PROBE * jnp.concatenate([jnp.zeros(1), directions, -directions])
    spans = ends[None] - probes[:, None]
    values = jax.vmap(energies)(jnp.sign(spans) / ends[None])
    totals = jnp.sum(jnp.abs(spans) * values, axis=1)
    at_minimum = (totals[1:] > totals[0]).all() & (jnp.abs(spans[0]) > _SHORTEST_BOUNDARY).all()
    return jnp.angle(directions / ends), values[0], at_minimum
