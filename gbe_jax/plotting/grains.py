"""Grains in the colours of their orientations, with a key and a scale bar."""

from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from gbe_jax.crystal.phases import Material
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import HEXAGONAL_LATTICES
from gbe_jax.data.grain_map import UNINDEXED
from gbe_jax.data.pictures import Picture
from gbe_jax.plotting.charts import literal, typeset

Window = tuple[float, float, float, float]
"""The least and the greatest x, and then y, in a map's own unit."""

_FILLED_SHADE = 0.45  # of a filled point's colour
_PIXELS = 1200  # along the longer side
_PALENESS = 0.22  # so that marks show on any grain
_BAR = "1\N{COMBINING OVERLINE}"
# The degrees of azimuth that the key spans, and the names of its corners. A group of lower symmetry
# takes the key of its lattice.
_HEXAGONAL = 30, ("0001", f"2{_BAR}{_BAR}0", f"10{_BAR}0")
_KEYS = {
    **dict.fromkeys(("m-3m", "m-3"), (45, ("001", "101", "111"))),
    **dict.fromkeys(HEXAGONAL_LATTICES, _HEXAGONAL),
    **dict.fromkeys(("4/mmm", "4/m"), (45, ("001", "100", "110"))),
    **dict.fromkeys(("mmm", "2/m", "-1"), (90, ("Z", "X", "Y"))),
}
_PHASE_COLOURS = np.array(matplotlib.color_sequences["Set2"])


def pole_colours(poles: Float[np.ndarray, "... 3"], symmetry: str) -> Float[np.ndarray, "... 3"]:
    """An inverse pole figure's: red, green and blue at the three corners of the key."""
    if symmetry.startswith("m-3"):
        folded = np.sort(np.abs(poles))[..., [1, 0, 2]]
    else:
        span, flat = np.radians(_KEYS[symmetry][0]), poles[..., :2] @ [1, 1j]
        flat = np.abs(flat) * np.exp(1j * np.abs((np.angle(flat) + span) % (2 * span) - span))
        folded = np.stack([flat.real, flat.imag, np.abs(poles[..., 2])], axis=-1)
    shares = np.maximum(folded @ np.linalg.inv(_corners(symmetry)), 0) + 1e-12
    return _PALENESS + (1 - _PALENESS) * np.sqrt(shares / shares.max(axis=-1, keepdims=True))


def extent(picture: Picture) -> Window:
    (rows, columns), (dx, dy), (x, y) = picture.grid.shape, picture.grid.step, picture.grid.origin
    return x - dx / 2, x + (columns - 0.5) * dx, y - dy / 2, y + (rows - 0.5) * dy


def draw_grains(axes: Axes, picture: Picture, material: Material, window: Window) -> None:
    """With y downward. Points that no grain fills are black, and other phases white."""
    left, right, top, bottom = window
    pixel = max(right - left, bottom - top) / _PIXELS
    x, y = (np.arange(a + pixel / 2, b, pixel) for a, b in (window[:2], window[2:]))
    nodes = picture.grid.nearest(np.stack(np.meshgrid(x, y), axis=-1))
    ids = picture.ids[nodes]
    colours = pole_colours(picture.poles, material[0].symmetry)
    if material[1:]:  # no one key serves several lattices, so the pole only shades a grain
        shades = 0.75 + 0.25 * colours[:, :1]
        colours = shades * _PHASE_COLOURS[material.ids(picture.phases)]
    colours = colours.astype(np.float32)[np.maximum(ids, 0)]
    colours[picture.is_filled[nodes]] *= _FILLED_SHADE
    colours[ids <= 0] = (ids[ids <= 0] != UNINDEXED)[:, None]
    # Neighbours may have one colour, as twins about the surface normal do.
    colours[:-1][ids[:-1] != ids[1:]] = colours[:, :-1][ids[:, :-1] != ids[:, 1:]] = 0.3
    axes.imshow(colours, extent=(left, right, bottom, top), interpolation="antialiased")
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.tick_params(labelsize=8, length=2)

    decade = 10 ** np.floor(np.log10((right - left) / 4))
    length = max(each * decade for each in (1, 2, 5) if each * decade <= (right - left) / 4)
    style: Any = {"pad": 0.35, "borderpad": 0.4, "fontproperties": FontProperties(size=8.5)}
    label, thickness = f"{length:g} map units", (bottom - top) / 120
    bar = AnchoredSizeBar(
        axes.transData, length, label, "lower right", **style, size_vertical=thickness
    )
    axes.add_artist(bar)


def draw_key(axes: Axes, material: Material) -> None:
    """The stereographic triangle of `pole_colours`, or the colours of several phases."""
    axes.set_axis_off()
    if material[1:]:
        names = map(literal, material.names)
        patches = [
            Patch(color=x, label=f" {name}") for name, x in zip(names, _PHASE_COLOURS, strict=False)
        ]
        axes.legend(
            handles=patches, loc="right", fontsize=9, frameon=False, ncols=1 + len(patches) // 4
        )
        return
    corners = _corners(symmetry := material[0].symmetry)
    flat = corners[:, :2] / (1 + corners[:, 2:])
    width, height = flat.max(axis=0)
    x, y = np.meshgrid(np.linspace(0, width, 200), np.linspace(0, height, 200))
    poles = unit(np.stack([2 * x, 2 * y, 1 - x**2 - y**2], axis=-1))
    is_inside = (poles @ np.linalg.inv(corners) > -1e-9).all(axis=-1)
    image = np.dstack([pole_colours(poles, symmetry), is_inside])
    axes.imshow(image, origin="lower", extent=(0, width, 0, height))
    places = [("right", "bottom"), ("left", "bottom"), ("left", "top")]
    for (x, y), name, (across, up) in zip(flat, _KEYS[symmetry][1], places, strict=True):
        axes.text(x, y, f" {typeset(name)} ", ha=across, va=up, fontsize=8)


def _corners(symmetry: str) -> Float[np.ndarray, "corner 3"]:
    if symmetry.startswith("m-3"):
        return unit([(0, 0, 1), (1, 0, 1), (1, 1, 1)])
    span = np.radians(_KEYS[symmetry][0])
    return np.array([(0, 0, 1), (1, 0, 0), (np.cos(span), np.sin(span), 0)])
