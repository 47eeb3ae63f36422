"""`report.html`: one page that says whether to trust a fit, and then shows it."""

import os
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from gbe_jax.cusps.saving import load_cusps
from gbe_jax.data.mixed import split
from gbe_jax.errors import name_junctions
from gbe_jax.evaluation.familiar import familiar_energies, implied_ratio
from gbe_jax.evaluation.methods import describe_fit, references
from gbe_jax.evaluation.population import Census, compare_populations
from gbe_jax.evaluation.verdict import judge, other_warnings
from gbe_jax.inference.results import Fit
from gbe_jax.plotting.charts import Canvas, Chart, Subject, energy_label
from gbe_jax.plotting.curves import GreatCircle, Series, plot_series
from gbe_jax.plotting.known import draw_known
from gbe_jax.plotting.maps import plot_map
from gbe_jax.plotting.measurement import plot_measurement
from gbe_jax.plotting.misorientations import plot_agreement, plot_angle
from gbe_jax.plotting.page import embed, plain_style, write_page
from gbe_jax.plotting.population import draw_populations
from gbe_jax.plotting.residuals import ResidualChart
from gbe_jax.plotting.stereograms import Stereogram
from gbe_jax.posterior.prediction import predict
from gbe_jax.posterior.scale import Scale
from gbe_jax.threads import single_threaded_blas

_NUM_NORMALS, _NUM_ANGLES = 1500, 121  # under 3,000 boundaries in all, as every fit waits for them


@single_threaded_blas()
def write_fit_report(
    fit: Fit,
    summary: dict[str, Any],
    path: str | os.PathLike[str],
    energies: xr.Dataset | None = None,
) -> None:
    """With the content of its `summary.json` and, if they are at hand, the `energies`."""
    # The figures are those of the first phase that has grain boundaries, if any has.
    interfaces = map(fit.material.interface, sorted(fit.field.blocks))
    interface = min(interfaces, key=lambda each: each.is_interphase)
    phase = interface.name if interface.number else None
    subject = Subject.of(fit, implied_ratio(fit, interface), phase=phase)
    if energies is None:
        energies = predict(fit, fit.junctions[fit.used], capillarity=False)
    triples, angles = fit.of_triples, fit.of_angles
    # Only boundaries whose plane is known can be counted by it.
    counted = triples or fit
    own = energies.isel(boundary=np.flatnonzero(split(fit.junctions)[2][fit.used].repeat(3)))
    own = own if triples else energies
    measured = counted.junctions[counted.used].boundaries  # type: ignore[union-attr]
    is_shown = counted.junctions[counted.used].interfaces.ravel() == interface.number
    census = Census.of(measured[is_shown], interface.a.symmetry, has_planes=triples is not None)
    shown = own["energy"].to_numpy()[is_shown & (not interface.is_interphase)]
    with plain_style(), ThreadPoolExecutor(1) as pool:
        counting = pool.submit(lambda: compare_populations(census, shown) if len(shown) else None)
        results: dict[str, Any] = {"pictures": {}}
        if not interface.is_interphase:
            results = (
                _of_planes(subject, census) if fit.field.has_planes else _without_planes(fit, phase)
            )
        figures = {
            "map": "map" in fit.maps.dims and not fit.field.has_planes and plot_map(fit),
            "known": len(summary.get("known", [])) > 1 and draw_known(summary["known"]),
            "residuals": triples and ResidualChart.of(triples, own).draw(),
            "agreement": angles and plot_agreement(angles),
            "measurement": "picture" in fit.maps.dims and plot_measurement(fit),
        }
        results["pictures"] |= {name: embed(each) for name, each in figures.items() if each}
        results["between_phases"] = [*map(embed, _between_phases(fit))]
        if populations := counting.result():
            figure = draw_populations(populations, energy_label(energies))
            results["pictures"]["population"] = embed(figure)

    write_page(
        "report.html.jinja",
        path,
        methods=describe_fit(summary),
        references=references(summary),
        summary=summary,
        verdict=judge(summary, fit.held_out),
        warnings=other_warnings(summary),
        left_out=_left_out(summary),
        read_as=asdict(fit.junctions.read_as),
        lattice=subject.lattice,
        phase=interface.a.name if fit.junctions.has_phases else "",
        least_agreeing=sorted(summary.get("known", []), key=lambda x: -abs(x["score"] or 0))[:20],
        scale=Scale.of(fit),
        populations=populations,
        counts_planes=census.has_planes,
        **results,
        energy_range=np.quantile(energies["energy"], [0.025, 0.975]),
        half_width=None if fit.is_map else np.median(energies["upper"] - energies["lower"]) / 2,
    )


def _of_planes(subject: Subject, census: Census) -> dict[str, Any]:
    fit, lattice = subject.fit, subject.lattice
    # In a hexagonal metal, the misorientation is within a degree or so of the {10-12} twin.
    shown = "sigma3" if lattice.is_cubic else "86@2-1-10" if lattice.is_hexagonal else "90@100"
    turn = subject.misorientation(shown)
    charts: dict[str, Chart] = {
        "stereogram": Stereogram(turn, lattice, _NUM_NORMALS),
        "section": GreatCircle.of(turn, lattice),
        "series": replace(Series.of(lattice), num_angles=_NUM_ANGLES),
    }
    predictions = dict(zip(charts, subject.energies(list(charts.values())), strict=True))
    pictures = {name: embed(chart.draw(predictions[name])) for name, chart in charts.items()}
    num_nearby = turn.count_near(census.boundaries, lattice.symmetry)
    return {
        "pictures": pictures,
        "misorientation": turn,
        "num_nearby": num_nearby,
        "familiar": familiar_energies(fit, subject.interface, lattice, census),
    }


def _without_planes(fit: Fit, phase: str | None) -> dict[str, Any]:
    plots: dict[str, Any] = {"angle": plot_angle, "rotations": plot_series}
    return {"pictures": {name: embed(plot(fit, phase=phase)) for name, plot in plots.items()}}


def _between_phases(fit: Fit) -> Iterator[Canvas]:
    """A stereogram for each relationship that was found, and for each crystal beside a melt."""
    cusps = [cusp for cusp in load_cusps(fit.fixed) if cusp.kind == "relationship"]
    for interface in map(fit.material.interface, sorted(fit.field.blocks)):
        if not (fit.field.has_planes and interface.is_interphase and interface.a.is_crystal):
            continue
        subject, turns = Subject.of(fit, phase=interface.name), []
        if not interface.b.is_crystal:
            turns.append(subject.misorientation(None))
        for cusp in (each for each in cusps if each.interface == interface.number):
            name, matrix = cusp.name.removeprefix(interface.qualify("")), cusp.misorientation
            turns.append(subject.named(name, np.asarray(matrix), np.eye(3)[2]))
        for turn in turns:
            chart = Stereogram(turn, subject.lattice, 2 * _NUM_NORMALS, interface=interface)
            yield subject.draw(chart, None)


def _left_out(summary: dict[str, Any]) -> dict[str, str]:
    indices = defaultdict(list)
    for entry in summary["junctions_left_out"]:
        indices[entry["reason"]].append(entry["junction"] - 1)
    return {reason: name_junctions(found, 20) for reason, found in indices.items()}
