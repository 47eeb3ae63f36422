"""`gbe-jax validate`."""

import json
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from gbe_jax.cli import reading
from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say

if TYPE_CHECKING:
    import xarray as xr

_TITLES = {"aggregation": "block aggregation"}


@reading.with_options()
def command(
    paths: reading.Inputs,
    folds: Annotated[int, Option(metavar="K", help="Parts to split the junctions into.")] = 5,
    models: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="What to compare with a constant energy. [default: symmetric,additive,aggregation"
            ", or misorientation for EBSD maps and dihedral angles]",
        ),
    ] = None,
    num_basis: Annotated[
        int | None, Option(metavar="M", help="B-splines a parameter, for the additive model.")
    ] = None,
    columnar: reading.Columnar = False,
    seed: Annotated[int, Option(metavar="N", help="Decides the folds.")] = 0,
    as_json: Annotated[bool, Option("--json", help="Print the table as JSON.")] = False,
    device: Device = "auto",
    *,
    options: dict[str, Any],
) -> None:
    """Cross-validate the models, to learn whether the junctions hold any signal."""
    from gbe_jax.data.screening import require_fittable
    from gbe_jax.evaluation.validation import validate
    from gbe_jax.io.loading import read_sources

    junctions = [source.data for source in read_sources(paths, **options)]
    if len(junctions) == 1:
        require_fittable(junctions[0], reading.name_inputs(paths))
    chosen = None if models is None else [model.strip() for model in models.split(",")]
    with computing_on(device):
        scores = validate(
            junctions,
            folds=folds,
            models=chosen,
            num_basis=num_basis,
            columnar=columnar,
            seed=seed,
            progress=say,
        )
    if as_json:
        table = scores.to_dataframe().to_dict(orient="index")
        print(json.dumps(scores.attrs | {"models": table}, indent=2))
    else:
        print(_describe(scores))


def _describe(scores: "xr.Dataset") -> str:
    table = scores.to_dataframe().rename(index=_TITLES)
    unit = "in degrees" if scores.residual == "angle" else "with mean energy 1"
    lines = [
        "Held-out {residual} residual, {unit}: {folds} folds of {junctions:,} junctions "
        "on {lines:,} lines\n".format(unit=unit, **scores.attrs),
        f"{'model':<18} {'mean square':>12}   relative to a constant",
        *(
            f"{row.Index:<18} {row.mse:>12.4g}   {row.ratio:.3f} ± {row.standard_error:.3f}"
            for row in table.itertuples()
        ),
        "",
    ]
    if "log_density_gain" in scores.attrs:
        lines.append(
            f"In the log density of a held-out line's angles, symmetric gains "
            f"{scores.log_density_gain:.3f} ± {scores.log_density_error:.3f} over a constant."
        )
    if table["beats_constant"].any():
        best = table["ratio"][table["beats_constant"]].idxmin()
        lines.append(f"The junctions hold signal. The best model is: {best}.")
    else:
        lines.append(
            "No signal found: no model predicts clearly better than a constant energy, so do not "
            "trust\nfitted differences. The junctions may be too few, too noisy or misread "
            "(try `gbe-jax check`)."
        )
    return "\n".join(lines)
