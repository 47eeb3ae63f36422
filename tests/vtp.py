"""Read a `.vtp` file with VTK's own reader."""

from types import SimpleNamespace

import pytest


def read_vtp(path):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLPolyDataReader()
    from vtkmodules.util.numpy_support import vtk_to_numpy

    reader.SetFileName(str(path))
    reader.Update()
    surface = reader.GetOutput()
    cells = surface.GetCellData()
    arrays = map(cells.GetArray, range(cells.GetNumberOfArrays()))
    return SimpleNamespace(
        points=vtk_to_numpy(surface.GetPoints().GetData()),
        corners=vtk_to_numpy(surface.GetPolys().GetConnectivityArray()).reshape(-1, 4),
        colour=cells.GetScalars().GetName(),
        cells={array.GetName(): vtk_to_numpy(array) for array in arrays},
    )
