"""The misorientation model on simulated and measured data.

python -m benchmarks.misorientation precision              # maps of any size and step
python -m benchmarks.misorientation sections               # four sets of twelve with known energies
python -m benchmarks.misorientation planes                 # a truth that depends on the plane too
python -m benchmarks.misorientation unrelated              # orientations shuffled among the grains
python -m benchmarks.misorientation austenite [--fit DIR] [--figure FILE]
python -m benchmarks.misorientation tables                 # two states of one nickel sample

Without ../shared/data, `planes` takes a simulated metal, and `precision` is the only other.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import gbe_jax
from benchmarks import reference
from benchmarks.reference import FOLDER
from gbe_jax import Boundaries
from gbe_jax.crystal.csl import coincidences
from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle, laue_rotations
from gbe_jax.inference.results import Fit
from gbe_jax.io.loading import load_dihedrals
from gbe_jax.mcmc.convergence import assess
from gbe_jax.simulation.microscope import Microscope
from gbe_jax.simulation.sections import cut
from gbe_jax.simulation.specimen import Specimen

SIMULATED, MEASURED = FOLDER / "microstructures", FOLDER / "measured"
SECTIONS = sorted(SIMULATED.glob("sections/*.ctf.gz"))
AUSTENITE = MEASURED / "ebsd" / "austenite_975C.ang.gz"

MAPS = [(300, 20), (1000, 10), (1000, 20), (1000, 40), (3000, 10), (3000, 20), (10_000, 20)]


def fit(inputs: Any, **options: Any) -> Fit:
    """Chains that are too short to pass R-hat, but are long enough to score."""
    return Fit.open(gbe_jax.fit(inputs, chains=1, warmup=10, draws=150, progress=False, **options))


def read_truth(name: str) -> tuple[Boundaries, pd.DataFrame]:
    _, boundaries, energies, kinds = reference.load_microstructure(name)
    return boundaries, pd.DataFrame({"true_energy": energies, "kind": kinds})


def scored(found: Fit, boundaries: Boundaries, true: np.ndarray, kinds: np.ndarray) -> pd.DataFrame:
    """The prediction beside the truth, both scaled to mean 1 over the general boundaries."""
    table = gbe_jax.predict(found, boundaries, capillarity=False).to_dataframe()
    general = kinds == "general"
    table, true = table / table["energy"][general].mean(), true / true[general].mean()
    covered = (table["lower"] <= true) & (true <= table["upper"])
    return table.assign(true=true, kind=kinds, covered=covered)


def score(label: str, found: Fit, boundaries: Boundaries, truth: pd.DataFrame) -> None:
    """The error, the coverage and the median half-width of each kind."""
    table = scored(found, boundaries, truth["true_energy"].to_numpy(), truth["kind"].to_numpy())
    cells = [
        f"{kind} {np.mean((rows['energy'] - rows['true']) ** 2) ** 0.5:.4f} "
        f"({rows['covered'].mean():.1%}, ±{(rows['upper'] - rows['lower']).median() / 2:.3f})"
        for kind, rows in table.groupby("kind")
    ]
    general = table[table["kind"] == "general"]
    slope = np.polyfit(general["true"], general["energy"], 1)[0]
    print(
        f"{label}, {found.used.sum():,} junctions: {', '.join(cells)}; slope {slope:.2f}",
        flush=True,
    )


def held_out(found: Fit) -> str:
    parts = [
        found.fixed[f"{name}_{part}"].item()
        for name in ("held_out", "untwinned")
        for part in ("ratio", "error")
    ]
    return "held out {:.3f} ± {:.3f}, and without twins {:.3f} ± {:.3f}".format(*parts)


def precision(_: argparse.Namespace) -> None:
    for num_grains, steps in MAPS:
        specimen = Specimen.of(num_grains, seed=1)
        boundaries, energies, kinds = specimen.truth()
        truth = pd.DataFrame({"true_energy": energies, "kind": kinds})
        found = fit(gbe_jax.EBSDMap.from_arrays(*specimen.scan(Microscope(noise=0.2), steps)))
        score(f"{num_grains:,} grains, {steps} steps across", found, boundaries, truth)
    general = energies[kinds == "general"]
    print(f"a constant has an error of {general.std() / general.mean():.3f} at general boundaries")


def sections(_: argparse.Namespace) -> None:
    for name in ("sections", "blurred", "cleaned", "distorted"):
        found = Fit.open(gbe_jax.fit(SIMULATED / name, progress=False))
        score(name, found, *read_truth("grown"))
        convergence = assess(found.posterior, found.sample_stats, found.settings["warmup"])
        print(
            f"  radius {found.maps['rounding'].mean():.2f}; R-hat {convergence.max_rhat:.3f} after "
            f"{found.settings['draws']:,} draws; {held_out(found)}"
        )


def without_sigma9(name: str) -> tuple[Boundaries, pd.DataFrame]:
    """In these sets Σ9 occurs only between two twins, where no equation holds."""
    boundaries, truth = read_truth(name)
    group, sigma9 = laue_rotations(CUBIC), coincidences(9)[0].matrix
    apart = disorientation_angle(boundaries.misorientations[:, None] @ group @ sigma9, CUBIC)
    kept = apart.min(axis=1) > 3
    return boundaries[kept], truth[kept]


def general_boundaries(name: str) -> tuple[Boundaries, np.ndarray]:
    boundaries, truth = without_sigma9(name)
    is_general = truth["kind"].to_numpy() == "general"
    return boundaries[is_general], truth["true_energy"].to_numpy()[is_general]


def exact_junctions() -> gbe_jax.Junctions:
    source = reference.load_microstructure("ni_annealed_exact").source
    return gbe_jax.read_junctions(source) if isinstance(source, Path) else source


def planes(_: argparse.Namespace) -> None:
    boundaries, truth = without_sigma9("ni_annealed")
    truth = truth.assign(true_energy=mean_over_planes(boundaries, truth))
    score(reference.label("ni_annealed"), fit(cut(exact_junctions()[:6000])), boundaries, truth)


def mean_over_planes(boundaries: Boundaries, truth: pd.DataFrame, count: int = 60) -> np.ndarray:
    """A local linear fit to the energies of each kind, over the nearest misorientations."""
    turns = boundaries.misorientations[:, None] @ laue_rotations(CUBIC)
    least = turns[np.arange(len(turns)), np.trace(turns, axis1=2, axis2=3).argmax(axis=1)]
    points, means = np.sort(np.abs(Rotation.from_matrix(least).as_rotvec())), np.empty(len(truth))
    for kind, rows in truth.reset_index().groupby("kind").indices.items():
        energies = truth["true_energy"].to_numpy()[rows]
        if kind in ("general", "low_angle"):
            near = KDTree(points[rows]).query(points[rows], count)[1]
            offsets = points[rows][near] - points[rows, None]
            design = np.pad(offsets, ((0, 0), (0, 0), (1, 0)), constant_values=1)
            means[rows] = np.vecdot(np.linalg.pinv(design)[:, 0], energies[near])
        else:
            means[rows] = energies.mean()
    return means


def unrelated(_: argparse.Namespace) -> None:
    seen = load_dihedrals(SECTIONS)
    grains = random_rotations(np.random.default_rng(0), seen.grain_ids.max() + 1)[seen.grain_ids]
    between = np.roll(grains, -1, axis=1) @ np.roll(grains, -2, axis=1).mT
    found = fit(replace(seen, orientations=grains, misorientations=between), map=True)
    print(f"{held_out(found)}; spread {found.posterior['general_spread'].mean():.3f}")


def describe(label: str, found: Fit) -> None:
    """Against a general boundary. The intervals are those of `predict`."""
    general = found.posterior["general_energy"]
    asked = Boundaries.from_crystal("60@111", [(1, 1, 1), (1, -1, 0)])
    twins = gbe_jax.predict(found, asked, capillarity=False).to_dataframe() / float(general.mean())
    low = found.posterior["low_angle_energy"] / general
    cells = [f"{row.energy:.2f} ({row.lower:.2f} to {row.upper:.2f})" for row in twins.itertuples()]
    print(
        f"{label}, {found.used.sum():,} junctions: coherent twin {cells[0]}, other Σ3 {cells[1]}, "
        f"low angles {low.mean():.2f} ± {1.96 * low.std():.2f}; {held_out(found)}",
        flush=True,
    )


def austenite(arguments: argparse.Namespace) -> None:
    found = Fit.open(arguments.fit or gbe_jax.fit(AUSTENITE))
    describe("austenite", found)
    if arguments.figure:
        return draw(found, arguments.figure)
    seen = found.dihedrals
    x = seen.positions[:, 0]
    is_central = np.abs(x - (x.min() + x.max()) / 2) < np.ptp(x) / 4
    halves = [fit(seen[rows]) for rows in (is_central, ~is_central)]
    draws = []
    for seed, (label, half) in enumerate(zip(("the centre", "the sides"), halves, strict=True)):
        describe(label, half)
        energies = gbe_jax.sample_energies(half, seen.boundaries, 150, seed=seed).to_numpy()
        draws.append(energies / energies.mean(axis=1, keepdims=True))
    apart = (draws[0].mean(0) - draws[1].mean(0)) / np.hypot(draws[0].std(0), draws[1].std(0))
    print(
        f"the halves agree within their joint 95% interval at {np.mean(np.abs(apart) < 1.96):.1%}"
    )


def draw(found: Fit, path: Path) -> None:
    """A corner of the map, beside the energy against the angle, in units of a general boundary."""
    from matplotlib.figure import Figure

    general, fixed = float(found.posterior["general_energy"].mean()), found.fixed.copy(deep=True)
    for name in ("unresolved_detail", "unresolved_cusps"):
        fixed[name].values /= general
    posterior = found.posterior.assign(beta=found.posterior["beta"] / general)
    found = replace(
        found, posterior=posterior, fixed=fixed.assign_coords(energy=fixed["energy"] / general)
    )
    figure = Figure(figsize=(11, 4.3))
    figure.set_layout_engine("none")
    left, right = figure.subfigures(1, 2, width_ratios=(5.2, 5.8))
    axes = gbe_jax.plot_map(found, figure=left).axes[0]
    (x0, x1), (y1, y0) = axes.get_xlim(), axes.get_ylim()
    side = 0.33 * min(x1 - x0, y1 - y0)
    axes.set(xlim=(x0, x0 + side), ylim=(y0 + side, y0), xticks=[], yticks=[], xlabel="", ylabel="")
    axes.set(title="", position=(0.02, 0.04, 0.8, 0.92))
    axes.collections[0].set_linewidth(1.2)
    axes.collections[0].colorbar.set_label(label := "energy over a general boundary's")
    gbe_jax.plot_angle(found, figure=right).axes[0].set_ylabel(label)
    figure.savefig(path, dpi=110)


def tables(_: argparse.Namespace) -> None:
    turns = random_rotations(np.random.default_rng(0), 5000)
    asked, energies = Boundaries.from_crystal(turns, (0, 0, 1)), []
    for name in ("an4", "an5"):
        found = fit(MEASURED / "ni_dihedral" / f"{name}.csv.gz", map=True)
        twin = found.posterior["twin_energy"] / found.posterior["general_energy"]
        print(f"{name}, {found.used.sum():,} junctions: Σ3 {twin.item():.2f}; {held_out(found)}")
        energies.append(gbe_jax.predict(found, asked, capillarity=False)["energy"].to_numpy())
    general = disorientation_angle(turns, CUBIC) > 15
    print(
        f"correlation at random misorientations {np.corrcoef(*energies)[0, 1]:.2f}; "
        f"beyond 15°, {np.corrcoef(np.array(energies)[:, general])[0, 1]:.2f}"
    )


if __name__ == "__main__":
    studies = {
        each.__name__: each for each in (precision, sections, planes, unrelated, austenite, tables)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies, nargs="+")
    parser.add_argument("--fit", type=Path, help="what `gbe-jax fit` wrote, in place of a new fit")
    parser.add_argument("--figure", type=Path)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", gbe_jax.ConvergenceWarning)
    warnings.simplefilter("ignore", gbe_jax.DataWarning)
    for study in chosen.study:
        if FOLDER.is_dir() or study in ("precision", "planes"):
            studies[study](chosen)
        else:
            print(f"skipped {study}: the reference data are not at {FOLDER}", file=sys.stderr)
