"""The text formats of ``read_grid``. Any warning that a test does not expect fails it."""

import gzip
import warnings
from itertools import groupby

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from dolfinx_randms import media

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
values = st.one_of(st.sampled_from([0.0, 1.0, 7.5]), st.floats(1e-20, 1e20))
planes = arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=values)
grids = arrays(float, array_shapes(min_dims=2, max_dims=3, min_side=2, max_side=4), elements=values)
widths = st.integers(1, 9)
NAN = np.nan
RASTER = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 5\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("grids") / "grid"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return media.read_grid(path, **options)

    return read


def wrap(items, width, between=" "):
    items = [str(item) for item in items]
    return "".join(between.join(items[i : i + width]) + "\n" for i in range(0, len(items), width))


def counts(grid):
    return (*grid.shape[::-1], 1)[:3]


@quick
@given(grids, widths, st.sampled_from([" ", ",", ";", "\t"]), st.booleans())
def test_wrapped_lists(read, grid, width, between, packed):
    text = wrap(grid.flat, width, between).encode()
    assert_array_equal(read(gzip.compress(text) if packed else text, shape=grid.shape), grid)
    with pytest.raises(ValueError, match=f"holds {grid.size} values"):
        read(text, shape=(grid.size + 1, 1))


@quick
@given(grids, st.permutations(["kx", "ky", "rock"]), st.sampled_from(" ,;\t"), st.booleans())
def test_named_columns(read, grid, names, between, comment):
    cells = [{"kx": k + 1, "ky": k, "rock": "sand"} for k in grid.flat]
    text = wrap([*names, *(cell[name] for cell in cells for name in names)], 3, between)
    assert_array_equal(read("# " * comment + text, name="KY", shape=grid.shape), grid)


@quick
@given(planes, widths, st.sampled_from(["-9999", "-1.5", "1e30", "nan"]), st.booleans())
def test_rasters(read, grid, width, mark, upper):
    assume(width != len(grid) or width == grid.shape[1])  # or else the counts look swapped
    head = f"ncols {grid.shape[1]}\nnrows {len(grid)}\ncellsize 1\nNODATA_value {mark}\n"
    body = wrap([mark if k == 7.5 else k for k in grid[::-1].flat], width)
    expected = np.where(grid == 7.5, NAN, grid)
    assert_array_equal(read((head.upper() if upper else head) + body), expected)


@quick
@given(grids, widths, st.sampled_from(["/", " / done", "\n/ -- 1 2"]), st.booleans())
def test_eclipse(read, grid, width, end, stated):
    runs = [(len(list(run)), k) for k, run in groupby(grid.flat)]
    body = wrap([f"{n}*{k}" if n > 1 else k for n, k in runs], width).replace("\n", " -- a/b\n", 1)
    head = "SPECGRID\n{} {} {} 1 F /\n".format(*counts(grid)) * stated
    text = f"-- Field 7\nNOECHO\n{head}PORO\n{grid.size}*0.2 /\nPERMX\n{body}{end}\nECHO\n"
    assert_array_equal(read(text, name="permx", shape=None if stated else grid.shape), grid)


@quick
@given(grids, st.sampled_from(["{} {} {}\n2", "run 2 ({}x{}x{})\n2", "SGSIM\n2 {} {} {}"]))
def test_gslib(read, grid, head):
    body = wrap([item for k in grid.flat for item in (0.2, -9966699 if k == 7.5 else k)], 2)
    text = head.format(*counts(grid)) + "\nporosity\nperm 1\n" + body
    assert_array_equal(read(text, name="perm 1"), np.where(grid == 7.5, NAN, grid))


SAMPLES = [
    ("1 2 3 4\n5 6\n", {"shape": (2, 3)}),
    ("kx,ky\n1,9\n2,9\n3,9\n4,9\n5,9\n6,9\n", {"shape": (2, 3), "name": "kx"}),
    (RASTER + "4 5 6\n1 2 3\n", {}),
    ("DIMENS\n3 2 1 /\nPERMX\n1 2 3 4 1*5 6 /\n", {}),
    ("3 2 1\n1\nk\n1\n2\n3\n4\n5\n6\n", {}),
]


@pytest.mark.parametrize(("text", "options"), SAMPLES)
@quick
@given(st.integers(0, 70), st.integers(0, 3), st.text("\n ,;*/-'\"#19ex\0", max_size=3))
def test_a_slip_gives_a_message_or_a_whole_grid(read, text, options, start, length, slip):
    start %= len(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            grid = read(text[:start] + slip + text[start + length :], **options)
        except ValueError as error:
            assert str(error).startswith("Cannot read a grid")
        else:
            assert grid.shape == options.get("shape", grid.shape[:2])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        *SAMPLES,
        ("1 2 3\n4 5 6\n", {"shape": [2, 3]}),
        ("1,2,3,\n4,5,6,\n", {"shape": np.array([2, 3])}),
        ('"1,0","2,0","3,0"\n"4,0","5,0","6,0"\n', {}),
        ("k / mD, 12/03/2024\nLayer 1 / 85 of the model\n1 2 3\n4 5 6\n", {}),
        ("# 2*3 cells /\nPERMX\n1 2 3\n4 5 6\n", {}),
        ("A,B,C\n1,2,3\n4,5,6\n", {}),
        ("INTERNAL 1.0 (FREE) -1 conductivity of layer\n1 2 3\n4 5 6\n", {}),
        (",x,k\n0,0,1\n1,5,2\n2,10,3\n3,0,4\n4,5,5\n5,10,6\n", {"shape": (2, 3), "name": "k"}),
        ("k,z\nmD,m\n1,0\n2,0\n3,0\n4,0\n5,0\n6,0\n", {"shape": (2, 3), "name": "k"}),
        ("north: 2\nsouth: 0\nrows: 2\ncols: 3\n4 5 6\n1 2 3\n", {}),
        (RASTER.replace(" ", ";") + "4,0;5;6\n1;2;3\n", {}),
        ("1*1 2 3\n4 5 6\n", {"shape": (2, 3)}),
        ("PERMX 1 2 3 4 5 6 /\n", {"shape": (2, 3)}),
        ("INTERNAL 0.5 (FREE) -1\n1*2 4 6\n8 10 1*12\n", {}),
        ("\n1\nk\n1\n2\n3\n4\n5\n6\n", {"shape": (2, 3)}),
    ],
    ids=repr,
)
def test_one_grid_in_many_ways(read, text, options):
    for content in (
        text,
        text.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(text.encode()),
    ):
        assert_array_equal(read(content, **options), [[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    "text",
    [
        RASTER + "4 5 6\n1 -9999 3\n",
        RASTER + "nodata_value -3.4028234663852886e+38\n4 5 6\n1 -3.40282e+38 3\n",
        "north: 2\nrows: 2\ncols: 3\n4 5 6\n1 * 3\n",
        "DIMENS\n3 2 1 /\nACTNUM\n1 0 4*1 /\nPERMX\n1 2 3 4 5 6 /\n",
        "3 2 1\n1\nk\n1\n-999\n3\n4\n5\n6\n",
    ],
    ids=repr,
)
def test_no_data(read, text):
    assert_array_equal(read(text), [[1, NAN, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    ("text", "message", "shape"),
    [
        ("7 8 9 7 8 9\n" * 20, "one list of 120 values", (20, 6)),
        (("7 " * 20 + "\n") * 300, "one list of 6,000 values", (300, 20)),
        ("1,2,\n3,4,\n", "column 3 is empty", (2, 2)),
        ("1\t2\t\n3\t4\t\n", "column 3 is empty", (2, 2)),
        ("sand,shale\n1,2\n3,4\n", "seems to name the columns", (2, 2)),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_doubts_are_voiced_until_the_shape_is_given(read, text, message, shape):
    with pytest.warns(UserWarning, match=message):
        grid = read(text)
    assert_array_equal(read(text, shape=shape), grid)


def test_a_swapped_shape_is_doubted(read):
    with pytest.warns(UserWarning, match="not swapped"):
        read(RASTER + "1 2\n3 4\n5 6\n")
    with pytest.warns(UserWarning, match="in that order"):
        read(("7 " * 20 + "\n") * 3, shape=(20, 3))


PERMX = "PERMX\n6*1 /\n"
FLAT = {"shape": (2, 3)}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("kx,ky,kz\n1,2,3\n4,5,6\n", {}, "columns kx, ky, kz.*name=.*shape="),
        ("kx,ky,kz\n1,2,3\n4,5,6\n", FLAT, "columns kx, ky, kz"),
        ("# kx ky kz\n1,2,3\n4,5,6\n", {}, "columns kx, ky, kz"),
        ("kx,ky\n1,2\n4,5\n", {"name": "kx"}, "lists 2 values.*shape="),
        ("kx,ky\n1,2\n4,5\n", {"name": "kz"}, "no column 'kz'.*kx, ky"),
        ("kx,ky\n1,2\n4,\n", {"name": "ky", "shape": (1, 2)}, "value 2 on line 3"),
        ("kx ky\n1 2\n4\n", {"name": "kx", "shape": (1, 2)}, "line 3 has 1 values"),
        ("k,k\n1,2\n4,5\n", {"name": "k"}, "2 columns called"),
        ("x,k\n0,1\n0,2\n1,3\n2,4\n", {"name": "k", "shape": (2, 2)}, "x changes fastest"),
        ("kx,ky\nmD,mD\n1,2\n", {"name": "kz"}, "no column 'kz'.*kx, ky"),
        (" \n", {"name": "k"}, "is empty"),
        ("1,5;2.250,25\n", {}, "'2.250,25' on line 1"),
        ("DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4\n", {}, "Surfer"),
        ("1 2\n3 4\n", {"name": "k"}, "no line above its numbers"),
        ("a,b,c\n1,2,\n3,4,\n", {}, "column 3, 'c' on line 1, is empty"),
        ("1 2 3 4\n5 6\n", {}, "shape= if the file is one list of 6"),
        ("# type: matrix\n1 2\n# type: matrix\n3 4\n", {}, "Octave"),
        (RASTER + "1 2 3\n4 5\n", {}, "promises 2 rows of 3, but 5"),
        (RASTER + "1 2 3\n4 5 6\n", {"shape": (3, 2)}, r"has the shape \(2, 3\)"),
        (RASTER + "1 2 3\n4 5 6\n", {"name": "k"}, "Leave out name="),
        (RASTER.replace("nrows 2\n", "") + "1 2 3\n", {}, "no line for nrows"),
        (PERMX, {}, "lists 6 values.*shape="),
        (PERMX + "PERMY\n6*2 /\n", FLAT, "keywords PERMX, PERMY.*name="),
        (PERMX + "PERMY\n6*2\n", {"name": "PERMY"}, "PERMY on line 3 has no /"),
        (PERMX + "4 5 /\n", FLAT, "line 3 has values after the /"),
        ("DIMENS\n3 2 1 /\nINCLUDE\n'a/k.inc' /\n", {}, "k.inc"),
        ("DIMENS\n3 2 2 /\n" + PERMX, {}, "PERMX has 6 values"),
        ("PERMX\n3*1 3* /\n", FLAT, r"'3\*' on line 2"),
        ("PERMX\n3*1\n1 2 3.O /\n/\n", FLAT, "value 3 on line 3"),
        ("PERMX\n99999999999999999999*1 /\n", FLAT, "limit is 134,217,728"),
        ("PERMX\n" + "100000000*1 " * 2 + "/\n", FLAT, "200,000,000 values"),
        ("3 2 1\n1\nk\n1\n2\n3\n", {}, r"shape \(2, 3\), but 3 values"),
        ("t\n2\nk\nphi\n1 2\n3\n", {"name": "k"}, "line 6 has 1 values"),
        ("t\n2\nk\nphi\n1 2\n3 4\n", {}, "variables k, phi"),
    ],
    ids=repr,
)
def test_refusals_name_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    "options", [{"shape": 6}, {"shape": (2, -1)}, {"shape": (2.0, 3)}, {"shape": ()}, {"name": 1}]
)
def test_bad_arguments(read, options):
    with pytest.raises((TypeError, ValueError), match=r"(shape|name) must"):
        read("1 2 3\n4 5 6\n", **options)
