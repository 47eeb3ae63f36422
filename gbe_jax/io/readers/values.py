"""What the angles and vectors in a file must satisfy, with the line of any that does not."""

import numpy as np
from jaxtyping import Bool, Float, Int

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.orientations import MOST_DEGREES, MOST_RADIANS, looks_like_radians
from gbe_jax.errors import InputError, warn
from gbe_jax.io.paths import PathLike


def check_values(
    triples: Float[np.ndarray, "record triple 3"],
    is_angles: Bool[np.ndarray, "triple"],
    places: Int[np.ndarray, "record triple"] | None,
    text: str,
    path: PathLike,
    record: str,
    conventions: Conventions,
) -> None:
    """Refuse triples that cannot be Bunge angles or directions. `places` are their lines."""

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            row, column = np.argwhere(faulty)[0]
            line = "" if places is None else f", line {places[row, column]}"
            raise InputError(f"{path}{line}: {record} {row + 1} {cause}.")

    remedy = f"Correct it or remove the {record}"
    largest = np.abs(triples).max(axis=-1)
    refuse(~np.isfinite(largest), f"holds a NaN or an infinity. {remedy}")
    refuse(largest > 1e100, f"holds a number too large to be a measurement. {remedy}")
    lengths = np.linalg.norm(triples, axis=-1)
    refuse(~is_angles & (lengths < 1e-12), f"has a direction of length 0. {remedy}")
    if conventions.radians:
        refuse(
            is_angles & (largest > MOST_RADIANS),
            "has an angle too large for radians. Leave out --radians if the file is in degrees",
        )
    refuse(
        is_angles & (largest > MOST_DEGREES),
        f"has an angle beyond 720°, as if a decimal point were lost. {remedy}",
    )

    is_unit = np.abs(lengths - 1) < 2e-3
    always_unit = is_unit.all(axis=0) & (triples % 1 != 0).any(axis=(0, 2)) & (len(triples) > 2)
    refuse(
        is_angles & is_unit & always_unit,
        "has a unit vector where Bunge angles belong, like all the others. Reorder the columns",
    )
    # A file cut inside its last number still has all its numbers.
    if text[-1] != "\n" and is_unit[:-1, -1].all() and len(triples) > 2:
        usual = np.abs(lengths[:-1, -1] - 1).max()
        cut = np.zeros_like(is_unit)
        cut[-1, -1] = abs(lengths[-1, -1] - 1) > 2e-3 + usual
        refuse(
            cut,
            "ends the file with the only normal that is not a unit vector, so the file may be cut "
            "short. Copy it again or, if it is whole, end it with a line break",
        )


def doubt_degrees(angles: np.ndarray, radians: bool) -> None:
    """Warn of Bunge angles that are read as degrees but look like radians."""
    if not radians and looks_like_radians(angles):
        warn(
            "no angle exceeds 2π, yet they are read as degrees. "
            "If they are in radians, pass --radians."
        )
