"""What `gbe-jax check` says of sections and of tables of dihedral angles."""

from typing import Any, NamedTuple, Self

import numpy as np

from gbe_jax.cusps.twinning import Twinning
from gbe_jax.errors import warn
from gbe_jax.evaluation.checks import angle_mistakes as mistakes
from gbe_jax.evaluation.map_findings import summarise_maps
from gbe_jax.evaluation.phases import count_junctions
from gbe_jax.io.sources import Source, join_dihedrals, outline_of


class AngleReport(NamedTuple):
    """Plain numbers and text, for JSON. Printing it gives the same in words."""

    symmetry: str
    junctions: int
    usable: int
    scatter_degrees: float
    standard_error_degrees: float | None
    twin_share: float
    maps: list[dict[str, Any]]
    junction_kinds: dict[str, int]
    warnings: list[str]
    misreadings: list[str]

    @classmethod
    def of(cls, sources: list[Source]) -> Self:
        given = join_dihedrals(sources)
        usable = given[given.usable()]
        errors = usable.standard_errors[np.isfinite(usable.standard_errors)]
        is_twin = Twinning.find(usable, np.ones(len(usable))).is_twin
        owners = np.repeat(range(len(sources)), [len(x.data) for x in sources])[given.usable()]
        rows = {each.name: owners == at for at, each in enumerate(sources)}
        misreadings = [
            f"{each.name}: {text}"
            for each in sources
            if not each.section
            for text in mistakes.misordered(usable[rows[each.name]], is_twin[rows[each.name]])
        ]
        doubts = [
            *mistakes.repeated(usable, np.flatnonzero(given.usable())),
            *mistakes.unlike([*rows], [is_twin[each] for each in rows.values()]),
        ]
        return cls(
            symmetry=given.material.describe(),
            junctions=len(given),
            usable=len(usable),
            scatter_degrees=float(usable.angles.std()),
            standard_error_degrees=float(np.median(errors)) if len(errors) else None,
            twin_share=float(is_twin.mean()),
            maps=[
                row | {"phase": ", ".join(each.data.material.names)}
                for row, each in zip(
                    summarise_maps(outline_of(sources)),
                    (x for x in sources if x.section),
                    strict=True,
                )
            ],
            junction_kinds=count_junctions(usable),
            warnings=misreadings + doubts,
            misreadings=misreadings,
        )

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)

    def summary(self) -> dict[str, Any]:
        return self._asdict()

    def __repr__(self) -> str:
        error = self.standard_error_degrees
        lines = [
            f"{self.usable:,} junctions ({self.symmetry}) with angles alone, for the "
            "misorientation model",
            f"the angles scatter by {self.scatter_degrees:.0f}° about 120°"
            + (f"; their median standard error is {error:.0f}°" if error else ""),
            f"{self.twin_share:.0%} of their boundaries are twins",
            *(f"{kind}: {count:,}" for kind, count in self.junction_kinds.items()),
        ]
        for each in self.maps:
            lines += [
                "{name}: {num_grains:,} grains{of}, about {grain_size:.0f} steps across; "
                "{num_measured:,} of {num_found:,} junctions measured".format(
                    **each, of=f" of {each['phase']}" * bool(each["phase"])
                ),
                "  its junctions are rounded over {rounding:.1f} ± {rounding_error:.1f} steps, "
                "which is undone".format_map(each),
                f"  {each['frame_evidence']}",
            ]
            if count := each["num_at_other_phases"]:
                lines.append(f"  at least {count:,} more junctions need --phase all")
        return "\n".join(lines)
