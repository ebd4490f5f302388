"""The binary formats of ``read_grid``, written here by the libraries that users write them with."""

import gzip
import io
import struct
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal
from PIL import Image

from dolfinx_randms import media

pytestmark = pytest.mark.serial
quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)
GRID = np.arange(30, dtype=np.uint8).reshape(5, 6)
STACK = np.arange(210, dtype=np.uint8).reshape(7, 5, 6)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("grids") / "grid"

    def read(content, **options):
        path.write_bytes(content)
        return media.read_grid(path, **options)

    return read


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def npy(grid):
    return written(np.save, grid)


def mat(grid, **others):
    return written(scipy.io.savemat, {"k": grid, "nx": 6, **others}, do_compression=True)


def mat73(grid, **dataset):
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as h5:
        h5.create_dataset("k", **(dataset or {"data": grid.T})).attrs["MATLAB_class"] = b"double"
    return b"MATLAB 7.3 MAT-file".ljust(512) + file.getvalue()[512:]


def tiff(grid, **options):
    return written(tifffile.imwrite, grid, **{"photometric": "minisblack", **options})


def png(pixels, **options):
    return written(Image.fromarray(pixels).save, "PNG", **options)


def slices(*images):
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        for image in images:
            writer.write(image)
    return file.getvalue()


@pytest.mark.parametrize("write", [npy, mat, mat73, tiff])
@quick
@given(
    arrays(
        st.sampled_from(["bool", "uint8", "int16", "float64"]),
        array_shapes(min_dims=2, max_dims=3, min_side=2),
    ),
    st.booleans(),
)
def test_arrays_come_back(read, write, grid, packed):
    result = read(gzip.compress(write(grid)) if packed else write(grid))
    assert_array_equal(result, grid.astype(float), strict=True)


@quick
@given(arrays(st.sampled_from(["bool", "uint8", "uint16"]), array_shapes(min_dims=2, max_dims=2)))
def test_grey_pngs_come_back(read, grid):
    assert_array_equal(read(png(grid)), grid.astype(float), strict=True)


@pytest.mark.parametrize("write", [npy, mat, mat73, tiff, lambda grid: gzip.compress(npy(grid))])
@quick
@given(st.floats(0, 0.999))
def test_a_file_cut_short_is_refused_or_whole(read, write, share):
    content = write(STACK)
    try:
        grid = read(content[: int(share * len(content))])
    except ValueError as error:
        assert "Cannot read a grid" in str(error)
    else:
        assert_array_equal(grid, STACK)


def test_stacks_as_programs_save_them(read):
    first, *rest = map(Image.fromarray, STACK)
    pillow = written(first.save, "TIFF", save_all=True, append_images=rest, compression="tiff_lzw")
    for content in (pillow, slices(*STACK), tiff(STACK, imagej=True), tiff(STACK, bigtiff=True)):
        assert_array_equal(read(content), STACK)
    with pytest.raises(ValueError, match="cut short"):
        read(pillow[: len(pillow) // 2])
    assert_array_equal(read(tiff(STACK[:3], photometric="rgb", planarconfig="separate")), STACK[:3])


def test_a_geotiff_is_turned_like_a_raster(read):
    tags = [(33550, "d", 3, (1.0, 1.0, 0.0)), (42113, "s", 0, "-0.1")]
    content = tiff(np.array([[1, -0.1], [3, 4]], np.float32), extratags=tags)
    assert_array_equal(read(content), [[3, 4], [1, np.nan]])


def test_channels_and_palettes(read):
    grey, holed = np.dstack([GRID] * 3), np.where(GRID == 0, np.nan, GRID)
    assert_array_equal(read(png(grey)), GRID)
    assert_array_equal(read(tiff(grey, photometric="rgb", metadata=None)), GRID)
    assert_array_equal(read(png(np.dstack([grey, GRID]))), holed)
    assert_array_equal(read(png(GRID, transparency=0)), holed)
    image = Image.fromarray(GRID % 2)
    for palette, scale in (([255, 0, 0, 0, 0, 255], 1), ([0, 0, 0, 85, 85, 85], 85)):
        image.putpalette(palette)
        assert_array_equal(read(written(image.save, "PNG")), GRID % 2 * scale)


def test_names_and_shapes(read):
    assert_array_equal(read(mat(GRID, phi=2 * GRID), name="phi"), 2 * GRID)
    assert_array_equal(read(mat(sp.csc_matrix(GRID * 1.0))), GRID)
    for content in (npy(STACK.ravel()), mat(STACK.ravel()), npy(STACK.reshape(-1, 6))):
        assert_array_equal(read(content, shape=STACK.shape), STACK)


def huge_tiff():
    file = io.BytesIO(tiff(GRID, metadata=None, compression="zlib"))
    with tifffile.TiffFile(file) as image:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            image.pages[0].tags[tag].overwrite(50_000)
    return file.getvalue()


REFUSED = {
    "variables k, phi": lambda: mat(GRID, phi=GRID),
    "class struct": lambda: mat({"perm": GRID}),
    "complex128": lambda: mat(GRID * 1j),
    "in colour": lambda: png(np.dstack([GRID, GRID, GRID + 1])),
    "differ in size": lambda: slices(GRID, GRID.T),
    "several channels": lambda: tiff(np.stack([STACK] * 2, axis=1), imagej=True),
    "too short": lambda: npy(GRID).replace(b"(5, 6), }        ", b"(5, 600000000), }"),
    "JPEG": lambda: written(Image.fromarray(GRID).save, "JPEG"),
    "neither text": lambda: np.linspace(1, 2, 99).tobytes(),
    "limit of 256 MiB": lambda: gzip.compress(bytes(2**22)) * 1000,
    "one pass of gzip": lambda: gzip.compress(gzip.compress(b"1 2")),
    "2,500,000,000 values": huge_tiff,
    "3,600,000,000 values": lambda: png(GRID)[:16] + struct.pack(">IIBB", 60_000, 60_000, 8, 0),
    "1,000,000,000 values": lambda: mat73(None, shape=(1000,) * 3, dtype=float, chunks=True),
    "10,000,000,000 values": lambda: mat(sp.csc_matrix((10**7, 1000))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message]())


@pytest.mark.parametrize(("module", "write"), [("tifffile", tiff), ("PIL.Image", png)])
def test_a_missing_library_names_the_extra(read, module, write, monkeypatch):
    content = write(GRID)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="extra `images`"):
        read(content)
