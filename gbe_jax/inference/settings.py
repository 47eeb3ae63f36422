"""The choices that decide a fit's draws. Checked before any work is done."""

from dataclasses import dataclass
from typing import Any, Self

from gbe_jax.errors import InputError, require_choice, whole_number

_DEFAULT_GAUGES = {"symmetric": "mean", "misorientation": "mean", "additive": "shell"}


@dataclass
class Settings:
    """See `gbe_jax.fit`. `None` leaves a choice to the model."""

    model: str = "symmetric"
    gauge: str | None = None
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    seed: int = 0
    map: bool = False
    num_basis: int | None = None
    full_gibbs: bool = False
    columnar: bool = False

    @classmethod
    def of(cls, model: str | None, *others: Any, columnar: bool) -> Self:
        """With no `model`, the default one, until the input has been read."""
        usual = "misorientation" if columnar else "symmetric"
        arguments: list[Any] = [usual if model is None else model, *others, columnar]
        return cls(*arguments)

    def __post_init__(self) -> None:
        require_choice("model", self.model, _DEFAULT_GAUGES)
        self.gauge = self.gauge or _DEFAULT_GAUGES[self.model]
        require_choice("gauge", self.gauge, ("mean", "shell"))
        self.map, self.columnar = bool(self.map), bool(self.columnar)
        if self.model == "misorientation" and self.gauge != "mean":
            raise InputError("the misorientation model has only the gauge 'mean': leave gauge out")
        if self.columnar and self.model != "misorientation":
            raise InputError(f"--columnar is for sections, which the {self.model} model cannot use")
        self.chains = whole_number("chains", self.chains, least=1)
        self.seed = whole_number("seed", self.seed, least=0)
        for name, least in [("warmup", 0), ("draws", 1), ("num_basis", 1)]:
            if getattr(self, name) is not None:
                setattr(self, name, whole_number(name, getattr(self, name), least=least))
        self.full_gibbs = bool(self.full_gibbs)
        if self.full_gibbs and (self.model, self.gauge, self.map) != ("symmetric", "mean", False):
            raise InputError(
                "full Gibbs sampling is for the symmetric model with the gauge 'mean', and finds "
                "no mode: leave it out, or the other choice"
            )
        if self.num_basis is not None and self.model != "additive":
            raise InputError(
                f"the {self.model} model sizes its own basis: leave num_basis out, "
                "or choose the additive model"
            )
