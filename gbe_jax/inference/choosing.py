"""Which model the inputs call for, and the junctions in the form that it takes."""

from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.outlines import outline
from gbe_jax.inference.settings import Settings
from gbe_jax.io.sources import Source, join_dihedrals, join_junctions


class Choice(NamedTuple):
    """What to fit, how, and what the fit keeps of any maps."""

    junctions: Junctions | Dihedrals
    settings: Settings
    maps: xr.Dataset


def choose(sources: list[Source], settings: Settings, *, is_open: bool) -> Choice:
    """If the model `is_open`, an input that shows no boundary planes decides it."""
    if is_open and not all(source.has_planes for source in sources):
        settings = replace(settings, model="misorientation")
    if settings.model != "misorientation":
        return Choice(join_junctions(sources), settings, outline_of(sources))
    return Choice(join_dihedrals(sources), settings, outline_of(sources))


def outline_of(sources: list[Source]) -> xr.Dataset:
    return outline(
        [(each.name, each.section) for each in sources if each.section],
        [(each.name, each.volume) for each in sources if each.volume],
    )
