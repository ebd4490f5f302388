"""Text whose header, coordinates or control record says where its values belong."""

import itertools
import re
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_randms.media import read_grid

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
GRID = np.arange(1.5, 13).reshape(3, 4)
VOLUME = np.arange(1.5, 25).reshape(2, 3, 4)
X, Y, Z = [500.0, 510, 520, 530], [-20.0, 0, 20], [1.0, 2]
X_FASTEST = [(X[i], Y[j], k) for (j, i), k in np.ndenumerate(GRID)]
ORDERS = {
    "y fastest": sorted(X_FASTEST),
    "north first": sorted(X_FASTEST, key=lambda cell: -cell[1]),
    "shuffled": np.random.default_rng(0).permutation(X_FASTEST),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "grid").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_grid(tmp_path / "grid", **options)

    return read


def table(rows, between=" ", form="{}"):
    return "".join(between.join(map(form.format, row)) + "\n" for row in rows)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("header", "between", "name"),
    [
        ("% x (m),y (m),k\n", ",", "k"),
        ("% Model: a.mph\n% x (m)  y (m)  k (m^2)\n", " ", "k"),
        ("easting,northing,k\n", ",", "k"),
        ("Lon;Lat;Perm\n", ";", "perm"),
        ("X Y Z\n", " ", "Z"),
        ("points\n3\nXlocation\nYlocation\nk\n", " ", "k"),
        ("", " ", None),
    ],
    ids=repr,
)
def test_cells_are_placed_by_their_coordinates(read, header, between, name, order):
    text = header + table(ORDERS[order], between)
    assert_array_equal(read(text, name=name, shape=GRID.shape), GRID)
    assert_array_equal(read(text, name=name if "points" in header else None), GRID)
    with pytest.raises(ValueError, match="shape"):
        read(text, name=name, shape=GRID.shape[::-1])


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("x y z", lambda i, j, n: (X[i], Y[j], Z[n])),
        ("x y depth", lambda i, j, n: (X[i], Y[j], Z[n] + 0.7 * i)),  # dipping layers
        ("x y z", lambda i, j, n: (X[i] + 0.01 * j, Y[j] - 0.01 * i, Z[n])),  # rounded or skew
        ("x y i j k", lambda i, j, n: (3 * i - 2.1 * j, 2.1 * i + 3 * j, i, j, n)),  # rotated
    ],
)
def test_volumes_of_cells(read, header, cell):
    cells = itertools.product(range(4), range(3), (1, 0))
    text = f"{header} perm\n" + table((*cell(i, j, n), VOLUME[n, j, i]) for i, j, n in cells)
    assert_array_equal(read(text, name="perm"), VOLUME)


def test_shape_tells_a_graded_grid_from_an_absent_column(read):
    text = "x y k\n" + table(cell for cell in X_FASTEST if cell[0] != 510)
    with pytest.warns(UserWarning, match="steps in x range from 10 to 20"):
        read(text)
    assert_array_equal(read(text, shape=(3, 3)), GRID[:, [0, 2, 3]])
    assert_array_equal(read(text, shape=(3, 4)), GRID * [1, np.nan, 1, 1])


def test_an_axis_with_no_column_keeps_the_files_order(read):
    text = "x z k\n" + table((X[i], Z[n], k) for (n, _, i), k in np.ndenumerate(VOLUME))
    assert_array_equal(read(text, shape=VOLUME.shape), VOLUME)


@pytest.mark.parametrize("note", ["sand; fine", "sand\tfine", "sand|fine"])
def test_a_column_of_text_may_hold_other_delimiters(read, note):
    text = "x,y,k,note\n" + table(((*cell, note) for cell in X_FASTEST), ",")
    assert_array_equal(read(text, name="k"), GRID)


def test_tabs_mixed_with_spaces(read):
    assert_array_equal(read("1\t2 3\tnan\n4\t5 6\t7\n"), [[1, 2, 3, np.nan], [4, 5, 6, 7]])


def test_cells_that_are_not_listed_are_no_data(read):
    text = "x y k\n" + table(cell for cell in X_FASTEST if cell[0] != 510 and cell[2] != 1.5)
    expected = np.where((GRID == 1.5) | (np.array(X) == 510), np.nan, GRID)
    with pytest.warns(UserWarning, match="8 of the 12 cells"):
        assert_array_equal(read(text), expected)
    assert_array_equal(read(text, shape=GRID.shape), expected)


@pytest.mark.parametrize("facies", ["sand", "fine sand", "sand, fine", "unit 1 2"])
@pytest.mark.parametrize("header", ["x\ty\tperm\tfacies\n", "x y perm facies\n"])
def test_tabs_with_a_last_column_of_text(read, header, facies):
    text = header + table(((i, j, k, facies) for (j, i), k in np.ndenumerate(GRID)), "\t")
    assert_array_equal(read(text, name="perm", shape=GRID.shape), GRID)


@pytest.mark.parametrize(
    ("record", "form", "factor"),
    [
        ("INTERNAL IPRN 1 FACTOR 0.3048", " {}", 0.3048),
        ("k\n  internal factor 3.048D-1 iprn 1", " {}", 0.3048),
        ("INTERNAL 0.3048 (FREE) -1 layer 1", " {}", 0.3048),
        ("INTERNAL 0 (4F5.1) -1", "{:5.1f}", 1),
        ("        11    0.3048(40E12.4)                   -1", "{:12.4E}", 0.3048),
        ("        11    0.3048(40E12.4)                   -1", " {}", 0.3048),
        ("        113.0480E-01(4F4.1)                     -1", "{:04.1f}", 0.3048),
        ("11 0.3048 (4G14.6) -1", " {}", 0.3048),
    ],
)
def test_modflow_factors(read, record, form, factor):
    text = f"{record}\n{table(GRID, '', form)}"
    assert_allclose(read(text), factor * GRID, rtol=1e-15)
    assert_allclose(read(text, shape=GRID.shape), factor * GRID, rtol=1e-15)


@pytest.mark.parametrize("grid", [GRID[:, :3], GRID[:, :2], (7 * GRID).astype(int)])
def test_the_header_and_index_of_pandas(read, grid):
    header = table([range(grid.shape[1])], ",")
    if grid.shape[1] > 3:
        with pytest.raises(ValueError, match="line 1 looks like column numbers"):
            read(header + table(grid, ","))
    else:
        with pytest.warns(UserWarning, match="line 1 may be a header"):
            assert_array_equal(read(header + table(grid, ","))[1:], grid)
    assert_array_equal(read(header + table(grid, ","), shape=grid.shape), grid)
    assert_array_equal(read("," + header + table(((i, *r) for i, r in enumerate(grid)), ",")), grid)


def test_the_repeats_of_modflow(read):
    text = "INTERNAL 2.0 (FREE) -1\n3*1.5\n4 2*0.5\n"
    assert_array_equal(read(text), [[3, 3, 3], [8, 1, 1]])


def test_a_first_row_that_counts_may_be_data(read):
    assert_array_equal(read("0,1,2\n3,4,5\n"), [[0, 1, 2], [3, 4, 5]])
    assert_array_equal(read("0,1,2\n7,7,9\n", shape=(2, 3)), [[0, 1, 2], [7, 7, 9]])


@pytest.mark.parametrize(("shape", "width"), [((30, 40), 20), ((6, 40), 20), ((12, 100), 50)])
def test_wrapped_rows_ask_for_the_shape(read, shape, width):
    rng = np.random.default_rng(0)
    grid = rng.random(shape) + (shape[0] < 20) * 9 * rng.random(shape[1])
    text = table(grid.reshape(-1, width))
    with pytest.warns(UserWarning, match="wrapped.*shape="):
        read(text)
    assert_array_equal(read(text, shape=shape), grid)
    assert_array_equal(read(table(grid)), grid)


def test_parflows_text(read):
    assert_array_equal(read("4 3 2\n" + table(VOLUME.reshape(-1, 1))), VOLUME)


RASTER = "ncols 4\nnrows 3\ncellsize 1\n"
GSLIB = "3 2 1\n1\nk\n"
SHAPED = {"shape": (3, 4), "name": "k"}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("multiplier=0.3048\n" + table(GRID), {}, "line 1, 'multiplier=0.3048', holds numbers"),
        ("Layer 2 in units of 1e-3\n" + table(GRID), {"shape": (3, 4)}, "holds numbers"),
        ("scale 10\nx y k\n" + table(X_FASTEST), {}, "'scale 10'"),
        (RASTER + "zscale 0.1\n" + table(GRID[::-1]), {}, "'zscale 0.1'"),
        ("u v k\n" + table((j, i, k) for i, j, k in X_FASTEST), SHAPED, "look like coordinates"),
        ("x y k\n" + table((x + y / 3, y - x, k) for x, y, k in X_FASTEST), SHAPED, "file's order"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_is_not_understood_is_named(read, text, options, message):
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read(text, **options), GRID)


@pytest.mark.parametrize(
    ("header", "mark"), [(GSLIB, "-99"), (GSLIB, "-999.25"), ("", "-9999"), ("", "1e+30")]
)
def test_a_likely_mark_for_no_data_is_named(read, header, mark):
    with pytest.warns(UserWarning, match=re.escape(f"{mark} is read as a value")):
        grid = read(f"{header}1\n{mark}\n3\n4\n5\n6\n", shape=(2, 3))
    assert grid[0, 1] == float(mark)


PFB = struct.pack(
    ">3d3i3di9i6d", 0, 0, 0, 3, 2, 1, 1, 1, 1, 1, 0, 0, 0, 3, 2, 1, 0, 0, 0, *range(6)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("*GRID *CART 3 2 1\n*PERMI *ALL\n3*1 2 3 4\n", "CMG.*Export"),
        ("** rock\nPERMI ALL\n1 2 3\n4 5 6\nPERMJ EQUALSI\n", "CMG"),
        ("PERMI CON 100\n", "CMG"),
        (PFB, "ParFlow.*read_pfb"),
        ("INTERNAL FACTOR 2\n1 2\nINTERNAL FACTOR 3\n3 4\n", "MODFLOW.*FloPy"),
        ("OPEN/CLOSE k.txt FACTOR 2\n", "MODFLOW.*FloPy"),
        ("INTERNAL FACTOR O.3\n1 2\n3 4\n", "factor on line 1 is 'O.3'"),
        ("1 2 3 top\n4 5 6 middle\n7 8 9 base\n", "remark, such as 'top' on line 1"),
        ("1 2 3 ! row 1\n4 5 6 ! row 2\n", "ends in a remark"),
        ("1 2 3 / row 1\n4 5 6 / row 2\n", "ends in a remark"),
        ("1 2 the top row\n3 4 the bottom row\n", "ends in a remark"),
        ("x y k\n" + table(np.random.default_rng(0).random((12, 3))), "scattered"),
        ("x y k\n" + table(X_FASTEST + X_FASTEST[:1]), "repeated"),
        ("x y k\n0 0 1\nnan 0 2\n", "'x' is not finite"),
        ("easting,northing,k,phi\n0,0,1,2\n", "columns easting, northing, k, phi.*name="),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals_name_the_format(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
