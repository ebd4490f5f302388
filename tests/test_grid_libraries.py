"""GeoTIFF, NetCDF, VTK and raw volumes, each written by its own library."""

import gzip
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import segyio
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from rasterio.transform import Affine
from vtkmodules import vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

from dolfinx_randms.media import read_grid

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
GRID = np.arange(1.0, 31).reshape(5, 6)
VOLUME = np.arange(120.0).reshape(4, 5, 6)
HOLED = np.where(GRID == 8, np.nan, GRID)
NORTH_UP = Affine(10, 0, 500, 0, -10, 900)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "grid.tif"


def geotiff(path, *bands, transform=NORTH_UP, mask=None, options=None, **attributes):
    height, width = bands[0].shape
    profile = {"count": len(bands), "dtype": bands[0].dtype, "transform": transform}
    with rasterio.open(path, "w", "GTiff", width, height, **profile, **(options or {})) as file:
        file.write(np.stack(bands))
        if mask is not None:
            file.write_mask(mask)
        for key, value in attributes.items():
            setattr(file, key, value)
    return path


def with_matrix(path, stored, a, b, d, e):
    matrix = (a, b, 0, 500, d, e, 0, 900, 0, 0, 0, 0, 0, 0, 0, 1)
    tifffile.imwrite(path, stored, extratags=[(34264, "d", 16, matrix)])
    return path


@pytest.mark.parametrize(
    ("stored", "steps"),
    [
        (GRID[::-1], (2, 0, 0, -2)),
        (GRID, (2, 0, 0, 2)),
        (GRID[::-1, ::-1], (-2, 0, 0, -2)),
        (GRID.T[:, ::-1], (0, 2, -3, 0)),
    ],
)
def test_a_transformation_matrix_places_the_cells(path, stored, steps):
    assert_array_equal(read_grid(with_matrix(path, stored, *steps)), GRID)


def test_a_rotated_map_is_doubted(path):
    with pytest.warns(UserWarning, match="rotated"):
        assert_array_equal(read_grid(with_matrix(path, GRID[::-1], 2, 0.5, 0.5, -2)), GRID)


@pytest.mark.parametrize("internal", [True, False])
def test_a_mask_is_no_data(path, internal):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        geotiff(path, GRID[::-1], mask=GRID[::-1] != 8)
    assert_array_equal(read_grid(path), HOLED)


def test_bands_are_chosen_by_name_or_number(path):
    geotiff(path, GRID[::-1], GRID[::-1] - 8, descriptions=("perm", "head"))
    with pytest.raises(ValueError, match=r"bands perm, head.*name="):
        read_grid(path)
    assert_array_equal(read_grid(path, name="perm"), GRID)
    assert_array_equal(read_grid(path, name="2"), GRID - 8)


def test_scale_and_offset_apply_to_all_but_no_data(path):
    geotiff(path, GRID[::-1].astype("int16"), scales=[0.5], offsets=[100], nodata=8)
    assert_array_equal(read_grid(path), HOLED / 2 + 100)
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_array_equal(read_grid(path), HOLED / 2 + 100)


def test_a_world_file_makes_a_map_of_an_image(path):
    tifffile.imwrite(path, GRID[::-1])
    path.with_suffix(".tfw").write_text("10\n0\n0\n-10\n500\n900\n")
    assert_array_equal(read_grid(path), GRID)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_image_is_read_as_pillow_shows_it(path, orientation):
    tifffile.imwrite(path, GRID.astype("u1"), extratags=[(274, "H", 1, orientation)], compression=8)
    with Image.open(path) as image:
        assert_array_equal(read_grid(path), np.array(image))


def test_a_map_ignores_its_orientation_tag_as_gdal_does(path):
    tags = [(33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0, 0, 0, 5, 5, 0)), (274, "H", 1, 4)]
    tifffile.imwrite(path, GRID, extratags=tags)
    with rasterio.open(path) as file, pytest.warns(UserWarning, match="orientation tag 4"):
        assert_array_equal(read_grid(path), file.read(1)[::-1])


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    "compression", ["none", "lzw", "deflate", "packbits", "zstd", "lzma", "lerc", "lerc_zstd"]
)
def test_each_compression_gives_the_values_of_rasterio(path, compression, tiled, monkeypatch):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((40, 50)) < 0.1, np.nan, rng.lognormal(size=(40, 50))).astype("f4")
    options = {"compress": compression, "tiled": tiled, "blockxsize": 16, "blockysize": 16}
    with rasterio.open(geotiff(path, values, options=options)) as file:
        assert_array_equal(read_grid(path), file.read(1)[::-1])
    monkeypatch.setitem(sys.modules, "rasterio", None)
    if compression.startswith("lerc"):
        with pytest.raises(ImportError, match="extra `rasters`"):
            read_grid(path)
    else:
        assert_array_equal(read_grid(path), values[::-1])


def test_plain_maps_need_no_rasterio(path, monkeypatch):
    opacity = np.where(GRID == 8, 0, 255).astype("u1")
    geotiff(path, GRID[::-1].astype("u1"), opacity[::-1], options={"alpha": "YES"})
    south_up = geotiff(path.with_name("b"), GRID, transform=Affine(2, 0, 5, 0, 2, 9), scales=[1])
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert_array_equal(read_grid(path), HOLED)
    assert_array_equal(read_grid(south_up), GRID)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
@pytest.mark.parametrize("layered", [False, True])
def test_a_volume_of_four_columns_is_no_colour_image(path, dtype, layered):
    volume = (np.dstack([GRID] * 4) if layered else VOLUME.reshape(5, 6, 4)).astype(dtype)
    tifffile.imwrite(path, volume, photometric="rgb")
    assert_array_equal(read_grid(path), volume)


def test_shape_tells_a_grey_image_from_a_layered_volume(path):
    tifffile.imwrite(path, pixels := np.dstack([GRID] * 3).astype("u1"), photometric="rgb")
    with pytest.warns(UserWarning, match="a volume or an image"):
        assert_array_equal(read_grid(path), GRID)
    assert_array_equal(read_grid(path, (5, 6)), GRID)
    assert_array_equal(read_grid(path, (5, 6, 3)), pixels)


def netcdf(path, values, axes, kind="f8", form="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for (name, sign), length in zip(axes.items(), values.shape, strict=True):
            file.createDimension(name, length)
            file.createVariable(name, "f8", name)[:] = sign * np.arange(length)
        fill = attributes.pop("fill", None)
        variable = file.createVariable("k", kind, tuple(axes), fill_value=fill)
        variable.setncatts(attributes)
        variable[:] = np.ma.array(np.nan_to_num(values), mask=np.isnan(values))
    return path


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("stored", "axes", "expected"),
    [
        (VOLUME, {"z": 1, "y": 1, "x": 1}, VOLUME),
        (VOLUME.T, {"x": 1, "y": 1, "depth": 1}, VOLUME),
        (VOLUME.T, {"x": 1, "y": 1, "slab": 1}, VOLUME),
        (HOLED[None, ::-1], {"time": 1, "lat": -1, "lon": 1}, HOLED),
        (GRID, {"a": 1, "b": 1}, GRID),
    ],
)
def test_netcdf_is_placed_by_its_coordinates(path, form, stored, axes, expected):
    assert_array_equal(read_grid(netcdf(path, stored, axes, form=form)), expected, strict=True)


def test_netcdf_packing_labels_and_time(path):
    plane = {"y": 1, "x": 1}
    netcdf(path, HOLED, plane, "i2", fill=-1, scale_factor=0.5, add_offset=1.0)
    assert_array_equal(read_grid(path, name="k"), HOLED)
    assert_array_equal(read_grid(netcdf(path, GRID + 225, plane, "u1")), GRID + 225)
    with pytest.raises(ValueError, match=r"time \(4\)"):
        read_grid(netcdf(path, VOLUME, {"time": 1, **plane}))


def test_hdf5(path):
    with h5py.File(path, "w") as file:
        file["rock/k"], file["phi"] = VOLUME, GRID
    assert_array_equal(read_grid(path, name="rock/k"), VOLUME)
    with pytest.raises(ValueError, match="variables phi, rock/k"):
        read_grid(path)


def test_hdf5_has_no_fill_value_but_a_declared_one(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with h5py.File(path, "w") as file:
        file["phase"], file["k"] = 65535 * np.eye(2, dtype="u2"), GRID.astype("i2")
        file["k"].attrs.update({"_FillValue": 8, "scale_factor": 0.5})
    assert_array_equal(read_grid(path, name="phase"), 65535 * np.eye(2))
    assert_array_equal(read_grid(path, name="/k"), HOLED / 2)


def test_a_small_classic_netcdf_file_and_one_that_lacks_its_last_value(path):
    netcdf(path, GRID, {"y": 1, "x": 1}, form="NETCDF3_CLASSIC", history="x" * 900)
    assert_array_equal(read_grid(path), GRID)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="cut short"):
        read_grid(path)


def test_netcdf_axes_that_are_uneven_or_of_time(path):
    with netCDF4.Dataset(netcdf(path, VOLUME, {"step": 1, "y": 1, "x": 1}), "a") as file:
        file["x"][:] = [-300, -30, 0, 1, 2, 30]
    with pytest.warns(UserWarning, match="x is unevenly spaced.*edges="):
        assert_array_equal(read_grid(path), VOLUME)
    with netCDF4.Dataset(path, "a") as file:
        file["step"].units = "days since 2000-01-01"
    with pytest.raises(ValueError, match="axes of space only"):
        read_grid(path)


def test_an_unlimited_netcdf_dimension_may_be_time(path):
    with netCDF4.Dataset(path, "w") as file:
        for name, length in zip(("record", "y", "x"), (None, *VOLUME.shape[1:]), strict=True):
            file.createDimension(name, length)
        file.createVariable("k", "f8", ("record", "y", "x"))[:] = VOLUME
    with pytest.warns(UserWarning, match="record may be time"):
        assert_array_equal(read_grid(path), VOLUME)


def segy(path, values, form=5):
    """A section or a cube that is indexed as it should be read."""
    traces = np.ascontiguousarray(np.moveaxis(values, 0, -1), "f4")
    segyio.tools.from_array(str(path), traces, format=form)
    return path


@pytest.mark.parametrize("form", [1, 5])
@pytest.mark.parametrize("values", [GRID, VOLUME])
def test_segy_models(path, values, form):
    assert_array_equal(read_grid(segy(path, values, form)), values, strict=True)
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_array_equal(read_grid(path), values)


def vtk(path, form="appended", cells=True, spacing=(1, 1, 1), **arrays):
    image = vtkCommonDataModel.vtkImageData()
    for name, values in arrays.items():
        image.SetDimensions(*[n + cells for n in values.shape[::-1]], *[1] * (3 - values.ndim))
        array = numpy_to_vtk(values.ravel(), deep=True)
        array.SetName(name)
        (image.GetCellData() if cells else image.GetPointData()).AddArray(array)
    image.SetSpacing(spacing)
    if form == "appended":
        writer = vtkIOXML.vtkXMLImageDataWriter()
        writer.EncodeAppendedDataOff()
    else:
        writer = vtkIOLegacy.vtkStructuredPointsWriter()
        writer.SetFileType(1 if form == "ascii" else 2)
    writer.SetInputData(image)
    writer.SetFileName(str(path))
    writer.Write()
    return path


@pytest.mark.parametrize("form", ["appended", "ascii", "binary"])
@pytest.mark.parametrize("cells", [True, False])
def test_vtk_images(path, form, cells):
    assert_array_equal(read_grid(vtk(path, form, cells, k=GRID)), GRID, strict=True)
    vtk(path, form, cells, (1, -1, 1), phi=VOLUME / 2, k=VOLUME[:, ::-1])
    assert_array_equal(read_grid(path, name="k"), VOLUME)
    with pytest.raises(ValueError, match="arrays phi, k"):
        read_grid(path)


def test_cells_that_vtk_hides_are_no_data(path):
    vtk(path, k=GRID, vtkGhostType=(32 * (GRID == 8)).astype("u1"))
    assert_array_equal(read_grid(path), HOLED)


LEGACY = "# vtk DataFile Version 3.0\nrock\nASCII\nDATASET "


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LEGACY + "POLYDATA\n", "POLYDATA, not image data"),
        (LEGACY + "STRUCTURED_POINTS\nDIMENSIONS 1001 1001 1001\n", "1,000,000,000 values"),
        ('<VTKFile type="ImageData"><ImageData WholeExtent="0 999 0 999 0 999">', "the limit is"),
    ],
)
def test_other_vtk_files_are_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        read_grid(path)


CUBE = {"z": 1, "y": 1, "x": 1}
WRITERS = [
    ("netCDF4", "netcdf", lambda path: netcdf(path, VOLUME, CUBE)),
    ("netCDF4", "netcdf", lambda path: netcdf(path, VOLUME, CUBE, form="NETCDF3_CLASSIC")),
    ("vtkmodules.vtkIOXML", "vtk", lambda path: vtk(path, k=VOLUME)),
    ("vtkmodules.vtkIOLegacy", "vtk", lambda path: vtk(path, "ascii", k=VOLUME)),
    ("vtkmodules.vtkIOLegacy", "vtk", lambda path: vtk(path, "binary", k=VOLUME)),
    ("segyio", "segy", lambda path: segy(path, np.tile(GRID, (9, 9)))),
    ("rasterio", "rasters", lambda path: geotiff(path, np.tile(GRID, (9, 9)), scales=[2])),
]


@pytest.mark.parametrize(("module", "extra", "write"), WRITERS)
def test_a_missing_library_names_the_extra(path, module, extra, write, monkeypatch):
    write(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"extra `{extra}`"):
        read_grid(path)


@pytest.mark.parametrize("write", [write for *_, write in WRITERS])
def test_a_file_cut_short_is_refused(path, write):
    content = write(path).read_bytes()
    path.write_bytes(content[: int(0.8 * len(content))])
    with pytest.raises(ValueError, match="cut short"):
        read_grid(path)


@pytest.mark.parametrize("dtype", ["uint8", "<i2", ">f4", float])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_raw_volumes(path, dtype, pack):
    volume = VOLUME.copy()
    volume[0, 0, :2] = 0x1F, 0x8B  # as bytes, these are gzip's mark
    path.write_bytes(pack(volume.astype(dtype).tobytes()))
    grid = read_grid(path, volume.shape, dtype=dtype)
    assert_array_equal(grid, volume, strict=True)
    assert grid.flags.writeable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "raw volume, give shape= and dtype="),
        ({"dtype": "f4"}, "Give shape="),
        ({"dtype": "f8", "shape": (4, 5, 6)}, "480 bytes.*takes 960"),
        ({"dtype": "u1", "shape": (1000,) * 3}, "the limit is"),
        ({"dtype": complex, "shape": (5, 6)}, "dtype must"),
        ({"dtype": "real", "shape": (5, 6)}, "dtype must"),
    ],
)
def test_raw_volumes_need_the_right_arguments(path, options, message):
    VOLUME.astype("f4").tofile(path)
    with pytest.raises((TypeError, ValueError), match=message):
        read_grid(path, **options)


@pytest.mark.parametrize("kind", ["f4", "f8", "i2", "u4"])
@pytest.mark.parametrize("values", [1500 + VOLUME, 1 + (VOLUME > 50), 1.1**VOLUME / 30])
def test_a_raw_volume_in_the_other_byte_order_is_doubted(path, kind, values):
    values.astype(f"<{kind}").tofile(path)
    assert_array_equal(read_grid(path, VOLUME.shape, dtype=f"<{kind}"), values.astype(kind))
    with pytest.warns(UserWarning, match=f"byte-swapped.*dtype='<{kind}'"):
        read_grid(path, VOLUME.shape, dtype=f">{kind}")
