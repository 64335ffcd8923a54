"""A script that reads a file with VTK, and saves its arrays for NumPy.

    python vtk_process.py MESH ARRAYS.npz

It has a process of its own, since VTK's readers can crash on a bad file.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np


def convert(source: Path, target: Path) -> None:
    """Save the points, cells and cell arrays, and all that VTK had to say."""
    from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML
    from vtkmodules.util.numpy_support import vtk_to_numpy

    log = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(log)
    if source.suffix.lower() == ".vtk":
        reader: Any = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    else:
        reader = vtkIOXML.vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(source))
    reader.Update()
    grid, arrays = reader.GetOutputDataObject(0), {}
    if grid is not None and "rror" not in log.GetOutput() and grid.GetNumberOfCells():
        if not grid.IsA("vtkUnstructuredGrid"):
            append = vtkFiltersCore.vtkAppendFilter()
            append.AddInputData(grid)
            append.Update()
            grid = append.GetOutput()
        cells, data = grid.GetCells(), grid.GetCellData()
        types = grid.GetCellTypesArray()
        found = {
            "points": grid.GetPoints().GetData(),
            "offsets": cells.GetOffsetsArray(),
            "nodes": cells.GetConnectivityArray(),
            "types": types,
            "ids": grid.GetPointData().GetArray("vtkOriginalPointIds"),
        }
        found |= {
            f"cell {data.GetArrayName(i)}": data.GetArray(i)
            for i in range(data.GetNumberOfArrays())
        }
        arrays = {name: vtk_to_numpy(array) for name, array in found.items() if array is not None}
    np.savez(target, said=log.GetOutput(), **arrays)


if __name__ == "__main__":
    convert(*map(Path, sys.argv[1:]))
