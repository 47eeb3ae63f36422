"""A surface of quadrilaterals in VTK's XML format for polygons, `.vtp`, which ParaView opens."""

import zlib
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.io.paths import PathLike
from gbe_jax.io.writers.atomic import atomic_path

_BLOCK_BYTES = 1 << 22


def write_vtp(
    points: Float[np.ndarray, "point 3"],
    corners: Int[np.ndarray, "face 4"],
    cell_data: Mapping[str, np.ndarray],
    path: PathLike,
) -> None:
    """Each array has a row for each face. The first colours them, and `normal` shades them."""
    blocks: list[bytes] = []

    def appended(name: str, array: np.ndarray) -> str:
        kind, dtype = ("Float32", "<f4") if array.dtype.kind == "f" else ("Int32", "<i4")
        offset = sum(map(len, blocks))
        blocks.append(_compress(array.astype(dtype).tobytes()))
        return (
            f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{array[0].size}" '
            f'format="appended" offset="{offset}"/>'
        )

    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64" '
        'compressor="vtkZLibDataCompressor">',
        f'<PolyData><Piece NumberOfPoints="{len(points)}" NumberOfPolys="{len(corners)}">',
        f"<Points>{appended('points', points)}</Points>",
        "<Polys>",
        appended("connectivity", corners.ravel()),
        appended("offsets", 4 * np.arange(1, len(corners) + 1)),
        "</Polys>",
        f'<CellData Scalars="{next(iter(cell_data))}" Normals="normal">',
        *(appended(name, array) for name, array in cell_data.items()),
        "</CellData></Piece></PolyData>",
        '<AppendedData encoding="raw">_',
    ]
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        file.writelines(["\n".join(lines).encode(), *blocks, b"\n</AppendedData></VTKFile>\n"])


def _compress(content: bytes) -> bytes:
    """The number of blocks, the size of a whole one and of the rest, and each one's packed size."""
    starts = range(0, len(content), _BLOCK_BYTES)
    packed = [zlib.compress(content[start : start + _BLOCK_BYTES], 1) for start in starts]
    header = [len(packed), _BLOCK_BYTES, len(content) % _BLOCK_BYTES, *map(len, packed)]
    return b"".join([np.array(header, "<u8").tobytes(), *packed])
