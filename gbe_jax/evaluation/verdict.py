"""Whether to trust a fit, in plain words."""

from typing import Any, NamedTuple

from gbe_jax.data.comparison import Comparison
from gbe_jax.evaluation.angle_findings import angle_findings
from gbe_jax.evaluation.findings import Finding, Grade, sentence
from gbe_jax.evaluation.known import known_findings, summarise_known
from gbe_jax.evaluation.map_findings import map_findings, map_warnings, unmeasured
from gbe_jax.evaluation.misfit import predictive_checks
from gbe_jax.evaluation.phases import phase_findings, summarise_phases
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.cusps import describe_cusps

_MOST_NOISE_DEGREES = 10.0
_MOST_OUTLIERS = 0.10
_MOST_LEFT_OUT = 0.05


_HEADLINES = {
    Grade.GOOD: "This result passes every check",
    Grade.CAUTION: "Use this result with care",
    Grade.PROBLEM: "Do not rely on this result",
}


class Verdict(NamedTuple):
    """What `verdict` gives. Print it to read it.

    Attributes:
        grade: 0 if every check passes, 1 for care and 2 for a problem. Its `name` says so.
        findings: each with a `topic`, a `grade` and a `text`.
    """

    grade: Grade
    headline: str
    reason: str
    findings: list[Finding]

    def __str__(self) -> str:
        rows = (f"{x.grade.name.lower():<8} {x.topic}: {x.text}" for x in self.findings)
        return "\n".join([f"{self.headline}. {self.reason}", *rows])


def judge(summary: dict[str, Any], held_out: Comparison | None = None) -> Verdict:
    """The verdict is as bad as the worst finding.

    Args:
        summary: the content of `summary.json`.
        held_out: the fitted model's estimated held-out residual over a constant energy's.
    """
    angles = summary.get("angles")
    has_normals = not angles or angles["junctions"] < summary["junctions_used"]
    misfit = _misfit(summary.get("predictive_checks") or [])
    maps = summary.get("angles", {}).get("maps", []), summary.get("volumes", [])
    findings = [
        of_convergence(summary),
        *([_signal(held_out), *misfit, _noise(summary)] if has_normals else []),
        *(angle_findings(angles, are_alone=not has_normals) if angles else []),
        *of_iteration(summary.get("settled")),
        *phase_findings(summary),
        *known_findings(summary),
        *map_findings(*maps),
        _left_out(summary, unmeasured(*maps)),
        *of_input(summary),
        *_model(summary),
    ]
    return conclude(findings)


def conclude(findings: list[Finding]) -> Verdict:
    grade = max(finding.grade for finding in findings)
    briefs = [finding.brief for finding in findings if finding.grade == grade and finding.brief]
    reason = ", and ".join([", ".join(briefs[:-1]), briefs[-1]] if briefs[1:] else briefs)
    return Verdict(grade, _HEADLINES[grade], sentence(reason), findings)


def doubts(fit: Fit) -> list[str]:
    """What the fit's own checks hold against it, as warnings."""
    findings = [
        *([_signal(fit.held_out)] if fit.held_out else []),
        *_misfit(predictive_checks(fit)),
        *of_iteration(fit.is_settled),
        *known_findings(summarise_known(fit)),
        *phase_findings(
            summarise_phases(fit) | {"cusps": describe_cusps(fit)}
            if fit.junctions.has_phases
            else {}
        ),
    ]
    return [
        f"{_HEADLINES[finding.grade].lower()}: {finding.brief}. {finding.text.removeprefix('No. ')}"
        for finding in findings
        if finding.grade != Grade.GOOD
    ]


def of_convergence(summary: dict[str, Any]) -> Finding:
    topic = "Convergence"
    if summary["settings"]["map"]:
        text = (
            "This is the single most probable energy, with no sampling, so nothing shows how "
            "certain it is. Fit again without --map for intervals."
        )
        return Finding(topic, Grade.CAUTION, "it has no intervals", text)
    if not summary["converged"]:
        brief = "the chains have not converged"
        return Finding(topic, Grade.PROBLEM, brief, sentence(summary["advice"]))
    if summary["advice"]:
        brief = "the sampler rejected many of its steps"
        return Finding(topic, Grade.CAUTION, brief, sentence(summary["advice"]))
    text = (
        f"The chains agree: R-hat is at most {summary['max_rhat']:.3f}, and every variable has "
        f"the equivalent of at least {summary['min_ess_bulk']:,.0f} independent draws."
    )
    return Finding(topic, Grade.GOOD, "the chains have converged", text)


def _signal(held_out: Comparison | None) -> Finding:
    topic = "Better than a constant?"
    if held_out is None:
        brief = "it has not been tested against a constant energy"
        return Finding(topic, Grade.PROBLEM, brief, "Not tested: that takes more triple lines.")
    measure = (
        "By cross-validation, at junctions that it has not seen the model would leave "
        f"{held_out.ratio:.1%} ± {held_out.standard_error:.1%} of the squared misfit that "
        "equal energies leave."
    )
    if held_out.is_better():
        brief = "it should predict new junctions better than a constant energy does"
        return Finding(topic, Grade.GOOD, brief, f"Yes. {measure}")
    text = (
        f"No. {measure} That is no clear gain, so do not read the figures' hills and valleys as "
        "real. The energies may be nearly equal, the junctions too few, too noisy or out of "
        "equilibrium, or the file misread."
    )
    return Finding(topic, Grade.PROBLEM, "it predicts no better than a constant energy", text)


def _misfit(checks: list[dict[str, Any]]) -> list[Finding]:
    topic, failed = "Fit by kind of junction", [check for check in checks if check["misfit"]]
    if not failed:
        kinds = "; ".join(f"{check['kind']} ({check['lines']:,.0f})" for check in checks)
        text = f"The residuals are as the model predicts at every sizeable kind. Lines: {kinds}."
        return [Finding(topic, Grade.GOOD, "", text)] if checks else []
    symptoms = {
        "spread": "have residuals {spread:.1f} times the predicted size",
        "magnification": "call for {magnification:.2f} times the contrast that was fitted",
    }
    clauses = (f"those of the kind '{{kind}}' {symptoms[c['misfit']]}".format(**c) for c in failed)
    text = (
        f"Among the junctions, {', and '.join(clauses)}. The energies are a compromise. Some "
        "boundaries may be locked in a cusp that was not found, or measured with a bias, as "
        "on a coarse map."
    )
    grade = Grade.PROBLEM if any(check["grave"] for check in failed) else Grade.CAUTION
    return [Finding(topic, grade, "the model misfits a kind of junction", text)]


def of_iteration(is_settled: bool | None) -> list[Finding]:
    text = (
        "The noise, the weights and the field were still changing when their iteration was "
        "stopped. The junctions may contradict each other: `gbe-jax check` describes them."
    )
    finding = Finding("Iteration", Grade.PROBLEM, "its estimate did not settle", text)
    return [finding] if is_settled is False else []


def _noise(summary: dict[str, Any]) -> Finding:
    degrees, outliers = summary["noise_degrees"], len(summary["outliers"])
    if degrees is None:
        text = "This model does not infer an angular noise or mark outliers. See the residuals."
        return Finding("Noise", Grade.CAUTION, "", text)
    share = outliers / (summary["junctions_used"] - summary.get("angles", {}).get("junctions", 0))
    text = (
        f"The boundaries stray from equilibrium by about {degrees:#.3g}°, through errors of "
        f"measurement and detail that the model misses. Outliers, which get little weight: "
        f"{outliers:,} ({share:.1%})."
    )
    if degrees > _MOST_NOISE_DEGREES:
        return Finding("Noise", Grade.CAUTION, "the noise is high", text)
    if share > _MOST_OUTLIERS:
        return Finding("Noise", Grade.CAUTION, "many junctions are outliers", text)
    return Finding("Noise", Grade.GOOD, "", text)


def _left_out(summary: dict[str, Any], on_maps: Finding | None) -> Finding:
    topic, total, used = "Junctions left out", summary["junctions_total"], summary["junctions_used"]
    if used == total:
        return on_maps or Finding(topic, Grade.GOOD, "", f"None: all {total:,} were used.")
    share = 1 - used / total
    text = f"{total - used:,} of {total:,} ({share:.1%}), for the reasons given below."
    text = f"{on_maps.text} Of the rest, {text}" if on_maps else text
    if share > _MOST_LEFT_OUT:
        return Finding(topic, Grade.CAUTION, "many junctions were left out", text)
    return on_maps._replace(text=text) if on_maps else Finding(topic, Grade.GOOD, "", text)


def raised_by_checks(summary: dict[str, Any], kind: str = "warnings") -> list[str]:
    reports = (summary.get(name) or {} for name in ("checks", "angle_checks"))
    return [text for report in reports for text in report.get(kind, [])]


def other_warnings(summary: dict[str, Any]) -> list[str]:
    """The warnings that the verdict of a fit or a comparison does not already give."""
    given = [summary["advice"]]
    for each in summary.get("samples", [summary]):
        maps = each.get("maps", each.get("angles", {}).get("maps", []))
        given += [*raised_by_checks(each), *map_warnings(maps)]
    # A warning may add its source before such a text, and how often it was raised after it.
    return [x for x in summary.get("warnings", []) if not any(text in x for text in given if text)]


def of_input(summary: dict[str, Any]) -> list[Finding]:
    raised, checks = [*map(sentence, raised_by_checks(summary))], summary.get("checks") or {}
    if (frame := checks.get("sample_frame")) and frame["is_distorted"]:
        raised.append(
            f"Directions in the sample explain {1 - frame['ratio']:.1%} of the imbalance, as with "
            "a wrong layer spacing, elongated grains or a sharp texture."
        )
    if raised_by_checks(summary, "misreadings"):
        return [Finding("Input", Grade.PROBLEM, "the file was probably misread", " ".join(raised))]
    brief = "the checks of the input raised a doubt"
    return [Finding("Input", Grade.CAUTION, brief, " ".join(raised))] if raised else []


def _model(summary: dict[str, Any]) -> list[Finding]:
    if summary["settings"]["model"] != "additive":
        return []
    text = (
        "The additive model is there to reproduce the published method. It cannot express even an "
        "energy that ignores the boundary's plane, so prefer the symmetric model for results."
    )
    return [Finding("Model", Grade.CAUTION, "the additive model is often inaccurate", text)]
