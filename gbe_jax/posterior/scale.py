"""What puts a fit in J/m²: one reference, which `fixed` keeps, or the posterior's `mean_energy`."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.inference.results import Fit
from gbe_jax.io.writers.exports import ABSOLUTE, RELATIVE

_FACTOR, _TURNS, _NORMALS = "energy_scale", "reference_misorientation", "reference_normal"
_PHASES, _DRAWS = "reference_phases", "mean_energy"


class Scale(NamedTuple):
    """The mean energy of `boundaries` is `energy` ± `error` J/m².

    Attributes:
        factor: takes the posterior mean from the relative scale to J/m².
        boundaries: none, if the reference is the mean over the fitted ones, which is exactly 1.
        draws: that mean in J/m² at each of the fit's draws, if known energies were fitted.
        stream: seeds the draws of the `error`.
    """

    name: str
    energy: float
    error: float
    factor: float
    boundaries: Boundaries
    draws: Float[np.ndarray, "draw"] | None = None
    stream: int = 0

    @classmethod
    def of(cls, fit: Fit) -> Self | None:
        if _FACTOR not in fit.fixed and _DRAWS not in fit.posterior:
            return None
        matrices, normals = fit.fixed.get(_TURNS), fit.fixed.get(_NORMALS)
        boundaries = Boundaries.from_crystal(
            np.empty((0, 3, 3)) if matrices is None else matrices.to_numpy(),
            np.empty((0, 3)) if normals is None else normals.to_numpy(),
        ).between(fit.fixed.get(_PHASES))
        if _FACTOR not in fit.fixed:
            draws, mean = np.ravel(fit.posterior[_DRAWS]), scale_factor(fit)
            return cls(
                "mean", float(f"{mean:.3g}"), float(f"{draws.std():.2g}"), mean, boundaries, draws
            )
        known = fit.fixed[_FACTOR].attrs
        return cls(
            known["reference"],
            float(known["energy"]),
            float(known["error"]),
            scale_factor(fit),
            boundaries,
            stream=int(fit.fixed.get("stream", 0)),
        )

    @property
    def label(self) -> str:
        subjects = {"mean": "the mean", "general": "a general boundary"}
        error = f" ± {self.error:g}" if self.error else ""
        origin = "" if self.draws is None else ", as the known energies give it"
        return f"{subjects.get(self.name.lower(), self.name)} at {self.energy:g}{error}{origin}"

    def factors(
        self, references: Float[np.ndarray, "draw"], numbers: Int[np.ndarray, "draw"]
    ) -> Float[np.ndarray, "draw"]:
        """What takes each numbered draw to J/m², given its relative energy at the reference.

        The known energy is log-normal, with the stated mean and standard deviation.
        """
        if self.draws is not None:
            return self.draws[numbers % len(self.draws)]
        variance = np.log1p((self.error / self.energy) ** 2)
        scores = np.random.default_rng(self.stream).standard_normal(numbers.max() + 1)[numbers]
        known = self.energy * np.exp(np.sqrt(variance) * scores - variance / 2)
        # A rare draw is clipped to zero at the reference.
        return known / np.maximum(references, 0.01 * self.energy / self.factor)

    def to_dataset(self) -> xr.Dataset:
        known = {"reference": self.name, "energy": self.energy, "error": self.error}
        saved = xr.Dataset({_FACTOR: ((), self.factor, known)})
        if len(self.boundaries):
            saved[_TURNS] = ("reference", "axis_a", "axis_b"), self.boundaries.misorientations
            saved[_NORMALS] = ("reference", "axis_a"), self.boundaries.normals_crystal
        if self.boundaries.phases is not None:
            saved[_PHASES] = ("reference", "side"), np.array(self.boundaries.phases)
        return saved


def unscaled(fit: Fit) -> Fit:
    """The same fit on the relative scale."""
    return replace(
        fit,
        fixed=fit.fixed.drop_vars([_FACTOR, _TURNS, _NORMALS, _PHASES], errors="ignore"),
        posterior=fit.posterior.drop_vars(_DRAWS, errors="ignore"),
    )


def scale_factor(fit: Fit) -> float:
    return float(np.mean(fit.fixed.get(_FACTOR, fit.posterior.get(_DRAWS, 1.0))))


def units(fit: Fit) -> str:
    return ABSOLUTE if _FACTOR in fit.fixed or _DRAWS in fit.posterior else RELATIVE
