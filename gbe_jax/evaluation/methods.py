"""A methods paragraph for a paper, written from a summary, and what to cite."""

from typing import Any

import numpy as np

_MODELS = {
    "symmetric": "a function of the misorientation and the boundary plane",
    "traces": "a function of the misorientation and the boundary plane, which the traces constrain",
    "misorientation": "a function of the misorientation, averaged over boundary planes",
    "additive": "a sum of B-splines in the five parameters of the boundary",
}


def describe_fit(summary: dict[str, Any]) -> str:
    maps = summary.get("angles", {}).get("maps", [])
    count = f"{summary['junctions_used']:,} of {summary['junctions_total']:,} triple junctions"
    phases = summary.get("choices", {}).get("symmetry", summary["settings"]["symmetry"])
    sentences = [
        f"Grain boundary energies were inferred from {count} ({phases}) with {_program(summary)}.",
        *_measurement(maps, summary["volumes"]),
        _model(summary),
    ]
    if "law" in summary:
        law = summary.get("options", {}).get("mean", "a law")
        weight = summary["law"]["weight"]
        sentences.append(f"The prior was centred on {law}, with a learned weight of {weight:.2f}.")
    if "known" in summary:
        sentences.append(f"Known energies of {len(summary['known'])} boundaries were fitted too.")
    if scale := summary["reference"]:
        subject = "the mean energy" if scale["name"] == "mean" else f"the energy of {scale['name']}"
        sentences.append(
            f"Energies are in J/m², with {subject} at {scale['energy']:g} ± {scale['error']:g}."
        )
    else:
        sentences.append("Energies are relative to their mean over the measured boundaries.")
    return " ".join([*sentences, _sampling(summary)])


def describe_comparison(summary: dict[str, Any]) -> str:
    samples = summary["samples"]
    counts = ", ".join(f"{each['name']} ({each['junctions_used']:,})" for each in samples)
    limits = " and ".join(
        f"{limit:.1f} for {family}" for family, limit in summary["limits"].items()
    )
    return " ".join(
        [
            f"The triple junctions of {counts} were fitted jointly with {_program(summary)}.",
            *_measurement(
                *([x for each in samples for x in each[kind]] for kind in ("maps", "volumes"))
            ),
            _model(summary),
            "The samples shared that function up to differences with a shrinkage prior, and each "
            "had its own noise. Each was scaled to the same mean over the general boundaries of "
            "all samples, so a change of all energies by one factor could not be seen.",
            f"To allow for multiple comparisons at the 5% level, a change was counted only beyond "
            f"these posterior standard deviations: {limits}.",
            _sampling(summary),
        ]
    )


def references(summary: dict[str, Any]) -> list[str]:
    return [
        "H. Wang, S. Patala and B. J. Reich, Constrained Bayesian nonparametric regression for "
        "grain boundary energy predictions, arXiv:2002.00938, on whose method this builds.",
        "A. Pakman and L. Paninski, Exact Hamiltonian Monte Carlo for truncated multivariate "
        "Gaussians, J. Comput. Graph. Stat. 23 (2014) 518–542.",
        f"gbe-jax, version {summary['versions']['gbe-jax']}.",
    ]


def _program(summary: dict[str, Any]) -> str:
    version = summary["versions"]["gbe-jax"]
    return f"gbe-jax {version}, by Bayesian regression on Herring's balance of forces"


def _measurement(maps: list[dict[str, Any]], volumes: list[dict[str, Any]]) -> list[str]:
    def span(rows: list[dict[str, Any]], name: str, digits: int) -> str:
        values = np.hstack([row[name] for row in rows])
        return " to ".join(
            dict.fromkeys(f"{float(f'{x:.{digits}g}'):g}" for x in (values.min(), values.max()))
        )

    sentences = []
    if maps and all(each["step"] for each in maps):
        sentences.append(
            f"Dihedral angles were measured on {len(maps)} EBSD map{'s' * (len(maps) > 1)} with a "
            f"step of {span(maps, 'step', 3)} map units, segmented at "
            f"{span(maps, 'threshold', 2)}°, and corrected for a rounding of the junctions over "
            f"{span(maps, 'rounding', 2)} steps."
        )
    if volumes:
        sentences.append(
            f"Boundary planes were measured on {len(volumes)} three-dimensional "
            f"map{'s' * (len(volumes) > 1)} with voxels of {span(volumes, 'spacing', 3)} map units."
        )
    return sentences


def _model(summary: dict[str, Any]) -> str:
    shape = _MODELS[summary["settings"]["model"]]
    cusps = [each["name"] for each in summary.get("cusps", [])]
    found = f", and cusps that the data showed ({'; '.join(cusps)})" if cusps else ""
    return f"The energy was {shape}, with {summary['coefficients']:,} coefficients{found}."


def _sampling(summary: dict[str, Any]) -> str:
    settings = summary["settings"]
    if settings["map"]:
        return "Only the posterior mode was found."
    text = (
        f"The posterior was sampled with exact Hamiltonian Monte Carlo, in {settings['chains']} "
        f"chains of {settings['draws']:,} draws after {settings['warmup']:,} of warm-up"
    )
    if summary["max_rhat"] is not None:
        text += " (R-hat ≤ {max_rhat:.3f}, effective sample size ≥ {min_ess_bulk:,.0f})".format(
            **summary
        )
    return f"{text}. Intervals are 95% credible intervals."
