"""What `predict` returns: a Dataset that pandas sees as one row a boundary."""

from collections.abc import Hashable, Sequence

import pandas as pd
import xarray as xr

HALF_WIDTH = 1.959964
"""Of a 95% interval, in standard deviations."""


class Prediction(xr.Dataset):
    """In a DataFrame, labels come first, and ξ has the columns `capillarity_x`, `_y` and `_z`."""

    __slots__ = ()

    def to_dataframe(self, dim_order: Sequence[Hashable] | None = None) -> pd.DataFrame:
        plain = xr.Dataset(self.data_vars, self.coords)
        if dim_order is not None or not plain.dims:
            return plain.to_dataframe(dim_order)
        if "capillarity" in plain and plain.sizes.get("sample_axis") == 3:
            parts = (plain["capillarity"].isel(sample_axis=k, drop=True) for k in range(3))
            columns = {f"capillarity_{x}": part for x, part in zip("xyz", parts, strict=True)}
            plain = plain.drop_vars("capillarity").assign(columns)
        frame = plain.to_dataframe()
        return frame[sorted(frame, key=lambda name: name not in plain.coords)]

    def to_pandas(self) -> pd.Series | pd.DataFrame:
        return self.to_dataframe() if "boundary" in self.dims else super().to_pandas()
