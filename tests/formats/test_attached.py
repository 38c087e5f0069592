"""The arrays that other programs attach to points and to streamlines, as the readers give them."""

import json
import zipfile

import nibabel
import numpy as np
import pytest
import vtk
from support import assert_same_lines, ragged, write_tck
from vtk.util.numpy_support import numpy_to_vtk

import fcscale
from fcscale.formats.tractograms.detection import open_tractogram
from fcscale.places.location import Location
from fcscale.results.originals import Originals
from fcscale.results.subject import LabelledSubject
from fcscale.store.reading import Contents

LINES = ragged(200)
GRID = np.array([[-2, 0, 0, 110], [0, 2, 0, -140], [0, 0, 2, -100], [0, 0, 0, 1.0]])
SHAPE = (110, 130, 110)


def per_point(lines):
    """Values that follow from their point, so that a mix-up shows."""
    points = np.concatenate(lines)
    return {"fa": points[:, :1] / 7, "tensor 1": np.tile(points, 3) + np.arange(9, dtype="f4")}


def per_line(lines):
    sizes = np.array([[len(line)] for line in lines], np.int16)
    return {"size": sizes, "ends": np.array([line[0, :2] + line[-1, :2] for line in lines])}


def trk_with_data(path, lines):
    cuts = np.cumsum([len(line) for line in lines])[:-1]
    tractogram = nibabel.streamlines.Tractogram(
        lines,
        per_line(lines),
        {name: np.split(values, cuts) for name, values in per_point(lines).items()},
        np.eye(4),
    )
    header = {"voxel_to_rasmm": GRID, "dimensions": SHAPE, "voxel_sizes": (2, 2, 2)}
    nibabel.streamlines.save(tractogram, path, header=header | {"voxel_order": "LAS"})
    return path


def trx_with_data(path, lines, compression=zipfile.ZIP_STORED, more=None):
    header = {"VOXEL_TO_RASMM": GRID.tolist(), "DIMENSIONS": SHAPE, "NB_STREAMLINES": len(lines)}
    offsets = np.cumsum([0, *map(len, lines)]).astype("u4")
    arrays = {"positions.3.float32": np.concatenate(lines), "offsets.uint32": offsets}
    for folder, found in (("dpv", per_point(lines)), ("dps", per_line(lines))):
        arrays |= {f"{folder}/{name}.{a.shape[1]}.{a.dtype}": a for name, a in found.items()}
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr("header.json", json.dumps(header | {"NB_VERTICES": int(offsets[-1])}))
        for name, values in (arrays | (more or {})).items():
            archive.writestr(name, values.tobytes())
    return path


def unzipped(path):
    with zipfile.ZipFile(path) as archive:
        archive.extractall(folder := path.with_name("folder.trx"))
    path.unlink()
    return folder


def vtk_with_data(path, lines, *settings):
    """The points are stored backwards, two vertices come before the lines, and an array is text."""
    data, points, cells, dots = (
        vtk.vtkPolyData(),
        vtk.vtkPoints(),
        vtk.vtkCellArray(),
        vtk.vtkCellArray(),
    )
    points.SetData(numpy_to_vtk(np.concatenate(lines)[::-1].copy(), deep=True))
    at = points.GetNumberOfPoints()
    for line in lines:
        cells.InsertNextCell(len(line), list(range(at - 1, (at := at - len(line)) - 1, -1)))
    for point in (0, 1):
        dots.InsertNextCell(1, [point])
    data.SetPoints(points)
    data.SetLines(cells)
    data.SetVerts(dots)
    words = vtk.vtkStringArray()
    words.SetName("words")
    for _ in range(len(lines) + 2):
        words.InsertNextValue("a b")
    data.GetCellData().AddArray(words)
    for target, found in (
        (data.GetPointData(), {name: a[::-1] for name, a in per_point(lines).items()}),
        (data.GetCellData(), {name: np.r_[a[:2] * 0, a] for name, a in per_line(lines).items()}),
    ):
        for name, values in found.items():
            array = numpy_to_vtk(values.copy(), deep=True)
            array.SetName(name)
            target.AddArray(array)
    data.GetPointData().SetActiveTensors("tensor 1")
    data.GetPointData().SetActiveScalars("fa")
    writer = vtk.vtkXMLPolyDataWriter() if path.suffix == ".vtp" else vtk.vtkPolyDataWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    for name, *arguments in settings:
        getattr(writer, name)(*arguments)
    writer.Write()
    return path


BINARY, OLD = ("SetFileTypeToBinary",), ("SetFileVersion", 42)
WITH_DATA = {
    "trk": lambda d, lines: trk_with_data(d / "a.trk", lines),
    "trx": lambda d, lines: trx_with_data(d / "a.trx", lines),
    "trx, deflated": lambda d, lines: trx_with_data(d / "a.trx", lines, zipfile.ZIP_DEFLATED),
    "trx, folder": lambda d, lines: unzipped(trx_with_data(d / "a.trx", lines)),
    "vtk, text": lambda d, lines: vtk_with_data(d / "a.vtk", lines),
    "vtk, binary": lambda d, lines: vtk_with_data(d / "a.vtk", lines, BINARY),
    "vtk 4.2, binary": lambda d, lines: vtk_with_data(d / "a.vtk", lines, BINARY, OLD),
    "vtp": lambda d, lines: vtk_with_data(d / "a.vtp", lines),
    "vtp, text": lambda d, lines: vtk_with_data(d / "a.vtp", lines, ("SetDataModeToAscii",)),
    "vtp, inline": lambda d, lines: vtk_with_data(d / "a.vtp", lines, ("SetDataModeToBinary",)),
}


def joined(batches, columns):
    packed = [data.packed() for data in batches]
    return {c.name: np.concatenate([data.values[c] for data in packed]) for c in columns}


def assert_values(found, lines):
    for name, wanted in (per_point(lines) | per_line(lines)).items():
        np.testing.assert_allclose(found[name], wanted, 1e-5, 1e-5, err_msg=name)


@pytest.mark.parametrize("kind", WITH_DATA)
def test_a_reader_gives_each_value_with_its_point_or_streamline(tmp_path, monkeypatch, kind):
    for module in ("base", "records", "vtk_sections", "vtp_arrays"):
        monkeypatch.setattr(f"fcscale.formats.tractograms.{module}.BLOCK_BYTES", 4096)
    reader = open_tractogram(Location.of(WITH_DATA[kind](tmp_path, LINES)))
    columns = reader.columns()
    assert {c.name: c.per_point for c in columns} == {
        "fa": True, "tensor 1": True, "size": False, "ends": False
    }  # fmt: skip
    batches = list(reader.read_with(columns))
    assert len(batches) > 3
    assert_values(joined(batches, columns), LINES)
    for column in columns:
        alone = joined(reader.read_with([column]), [column])
        np.testing.assert_array_equal(alone[column.name], joined(batches, columns)[column.name])
    if "vt" in kind:
        assert [c.name for c in columns if c.role == "Tensors"] == ["tensor 1"]
        assert reader.attached.unread == ["'words' (not an array of numbers)"]


def test_a_damaged_array_is_named_and_the_others_are_read(tmp_path):
    cut = vtk_with_data(tmp_path / "a.vtk", LINES, BINARY)
    cut.write_bytes(cut.read_bytes()[:-500])
    short = trx_with_data(tmp_path / "a.trx", LINES, more={"dps/short.uint8": np.zeros(3, "u1")})
    for file, lost, kept in ((cut, "tensor 1", 3), (short, "short", 4)):
        reader = open_tractogram(Location.of(file))
        assert len(joined(reader.read_with(reader.columns()), reader.columns())) == kept
        assert any(lost in text for text in reader.attached.unread)


def test_originals_come_in_their_own_coordinates_with_nan_where_a_part_has_no_values(tmp_path):
    np.savetxt(tmp_path / "m.txt", GRID)
    parts = [
        write_tck(tmp_path / "a.tck", LINES[:50]),
        trx_with_data(tmp_path / "b.trx", LINES[50:]),
    ]
    made = fcscale.cluster(parts, transform=tmp_path / "m.txt")
    store = Contents(made.path)
    originals = Originals.open(LabelledSubject("a", store))
    runs = list(originals.read(originals.columns(), native=True))
    batches = [run.data.batch for run in runs]
    found = [p[at : at + n] for p, *spans in batches for at, n in zip(*spans, strict=True)]
    assert_same_lines(found, LINES)
    np.testing.assert_array_equal(np.concatenate([run.rows for run in runs]), np.arange(200))
    sizes = joined([run.data for run in runs], originals.columns())["size"].ravel()
    np.testing.assert_array_equal(sizes, [np.nan] * 50 + [len(line) for line in LINES[50:]])
