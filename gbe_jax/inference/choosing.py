"""Which model the inputs call for, and the junctions in the form that it takes."""

from dataclasses import replace

from gbe_jax.data.mixed import AnyJunctions
from gbe_jax.errors import InputError
from gbe_jax.inference.settings import Settings
from gbe_jax.io.sources import Source, join_dihedrals, join_junctions, join_mixed


def choose(sources: list[Source], settings: Settings) -> tuple[AnyJunctions, Settings]:
    """If the model is left open, it has planes whenever some input shows them."""
    has_planes = [source.has_planes for source in sources]
    if settings.model is None:
        settings = replace(settings, model="symmetric" if any(has_planes) else "misorientation")
    if settings.model == "misorientation":
        return join_dihedrals(sources), settings
    if settings.model == "symmetric" and any(has_planes) and not all(has_planes):
        return join_mixed(sources), settings
    junctions = join_junctions(sources)
    if settings.columnar:
        raise InputError("--columnar is for sections, but these are true angles: leave it out")
    return junctions, settings
