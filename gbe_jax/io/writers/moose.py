"""The file that MOOSE's `GBAnisotropy` and `GBWidthAnisotropy` read as `Anisotropic_GB_file_name`.

They skip two lines of under 255 characters, and then read three square matrices with a row for each
order parameter: energies in J/m², mobility prefactors in m⁴/(J s), and activation energies in eV.
Only the entries above the diagonal are used.
"""

import numpy as np
from jaxtyping import Float

from gbe_jax._version import __version__
from gbe_jax.errors import warn
from gbe_jax.io.paths import PathLike
from gbe_jax.io.writers.atomic import atomic_path

# GBAnisotropy solves for its parameters with polynomials that hold down to about this share of the
# midpoint between the least and greatest energies. At 0.2 its `a` is 2.0 where 0.75 is right.
_LEAST_SHARE = 0.3


def write_moose(
    energies: Float[np.ndarray, "grain grain"],
    mobility: float,
    activation_energy: float,
    path: PathLike,
) -> None:
    """Write symmetric energies, with one mobility prefactor and activation energy for all pairs."""
    pairs = energies[np.triu_indices(len(energies), 1)]
    least = _LEAST_SHARE * (pairs.min() + pairs.max()) / 2
    if count := int((pairs < least).sum()):
        warn(
            f"GBAnisotropy cannot represent energies below about {least:.2g} J/m² beside ones of "
            f"{pairs.max():.2g}, and {count:,} of these {len(pairs):,} pairs are. Raise them in "
            "the file, or leave out grains that have nearly the same orientation."
        )
    header = (
        f"Written by gbe-jax {__version__} for op_num = {len(energies)}\n"
        "Energies (J/m^2), then mobility prefactors (m^4/(J s)), then activation energies (eV)"
    )
    others = (np.full(energies.shape, each) for each in (mobility, activation_energy))
    with atomic_path(path) as scratch:
        np.savetxt(scratch, np.vstack([energies, *others]), "%.6g", header=header, comments="")
