"""The choices that decide a fit's draws. Checked before any work is done."""

from dataclasses import dataclass

from gbe_jax.errors import InputError, require_choice, whole_number

_MODELS = "symmetric", "misorientation", "additive"


@dataclass
class Settings:
    """See `gbe_jax.fit`. `None` leaves a choice to the model, or the model to the input."""

    model: str | None = None
    gauge: str | None = None
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    seed: int = 0
    map: bool = False
    num_basis: int | None = None
    full_gibbs: bool = False
    columnar: bool = False

    def __post_init__(self) -> None:
        if self.model is not None:
            require_choice("model", self.model, _MODELS)
        self.gauge = self.gauge or ("shell" if self.model == "additive" else "mean")
        require_choice("gauge", self.gauge, ("mean", "shell"))
        self.map, self.columnar = bool(self.map), bool(self.columnar)
        if self.columnar and self.model == "additive":
            raise InputError("--columnar is for sections, which the additive model cannot use")
        self.chains = whole_number("chains", self.chains, least=1)
        self.seed = whole_number("seed", self.seed, least=0)
        for name, least in [("warmup", 0), ("draws", 1), ("num_basis", 1)]:
            if getattr(self, name) is not None:
                setattr(self, name, whole_number(name, getattr(self, name), least=least))
        self.full_gibbs = bool(self.full_gibbs)
        if self.full_gibbs and (self.model == "additive" or self.gauge != "mean" or self.map):
            raise InputError(
                "full Gibbs sampling needs the gauge 'mean', finds no mode, and is not for the "
                "additive model: leave it out, or the other choice"
            )
        if self.num_basis is not None and self.model != "additive":
            raise InputError(
                f"the {self.model or 'default'} model sizes its own basis: leave num_basis out, "
                "or choose the additive model"
            )
