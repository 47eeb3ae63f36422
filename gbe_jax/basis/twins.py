"""Twins as steps in the energy, for data that cannot outline their cusps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._pytrees import pytree, static
from gbe_jax.basis.site import Site
from gbe_jax.basis.terms import Term
from gbe_jax.crystal import cusps
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.phases import Material, Symmetries, interface_numbers, phases_of
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import laue_rotations


class Twin(NamedTuple):
    """The boundaries within `radius` radians of a half turn about `plane`.

    Attributes:
        is_resolved: whether the data tell the coherent ones from the rest. If not, all share one
            energy, which is a mean over the planes that occur.
        phase: its place in the material.
    """

    plane: Float[np.ndarray, "3"]
    radius: float
    is_resolved: bool = True
    phase: int = 0

    @property
    def interface(self) -> int:
        return int(interface_numbers(self.phase, self.phase))

    def names(self, symmetry: Symmetries) -> list[str]:
        """Of its one or two energies."""
        interface = Material.of(symmetry).interface(self.interface)
        name = Cusp.twin_misorientation(self.plane, interface.a.symmetry).name
        own = [f"coherent {name}", f"other {name}"] if self.is_resolved else [f"{name}, any plane"]
        return [*map(interface.qualify, own)]

    def angles(
        self, misorientations: Float[np.ndarray, "... 3 3"], symmetry: str
    ) -> Float[np.ndarray, "boundary plane"]:
        """From each misorientation to the twin on each plane of `cusps.family`, in radians."""
        turns = cusps.half_turn(cusps.family(self.plane, symmetry))
        images = (turns[:, None] @ laue_rotations(symmetry)).reshape(-1, 9)
        flat = misorientations.reshape(-1, 9)
        blocks = np.array_split(flat, len(flat) // 8192 + 1)
        shape = len(turns), len(images) // len(turns)
        traces = [(block @ images.T).reshape(-1, *shape).max(axis=2) for block in blocks]
        return np.arccos(np.clip((np.concatenate(traces) - 1) / 2, -1, 1))

    def far_plane(self, symmetry: str) -> Float[np.ndarray, "3"]:
        """A normal far from every mirror, which stands for all the incoherent planes."""
        normals = unit(np.random.default_rng(0).normal(size=(64, 3)))
        return normals[np.abs(normals @ cusps.family(self.plane, symmetry).T).max(axis=1).argmin()]


@pytree
class TwinSteps(Term):
    """Each coefficient is itself the energy of some twins, at which all other terms vanish.

    Attributes:
        planes, radii, resolved: the fields of each `Twin`. Earlier twins have the first claim.
        coherence: a twin whose normal is this near its mirror plane's, in radians, is coherent.
    """

    planes: Float[np.ndarray, "twin 3"]
    radii: Float[np.ndarray, "twin"]
    resolved: tuple[bool, ...] = static()
    coherence: float = static()

    @property
    def twins(self) -> list[Twin]:
        own = zip(self.planes, map(float, self.radii), self.resolved, strict=True)
        return [Twin(*each, phases_of(self.interface)[0]) for each in own]

    def __call__(self, site: Site) -> Float[Array, "function"]:
        group = site.like(laue_rotations(site.symmetry))
        variants, kinds, is_taken = site.misorientation @ group, [], jnp.array(False)
        for place, is_resolved in enumerate(self.resolved):
            # The trace of (2kkᵀ − I)·M·T is 1 + 2 cos(the angle from the twin on the plane k).
            planes = group @ site.like(self.planes[place])
            along = jnp.einsum("pi,tij,pj->pt", planes, variants, planes)
            traces = jnp.max(2 * along - jnp.trace(variants, axis1=1, axis2=2)[None], axis=1)
            is_mirror = (traces > 1 + 2 * jnp.cos(site.like(self.radii[place]))) & ~is_taken
            is_on = jnp.abs(planes @ site.normal) > np.cos(self.coherence).item()
            is_twin, is_coherent = is_mirror.any(), (is_mirror & is_on).any()
            kinds += [is_coherent, is_twin & ~is_coherent] if is_resolved else [is_twin]
            is_taken |= is_twin
        return jnp.stack(kinds).astype(site.normals.dtype)
