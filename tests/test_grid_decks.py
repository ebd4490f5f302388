"""Eclipse decks with includes and edits. The expected values are worked out by hand."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_randms.media import read_grid

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
needs_opm = pytest.mark.skipif(not find_spec("opm"), reason="opm has no wheel for this platform")
NAN = np.nan
DIMENS = "DIMENS\n3 2 1 /\n"
PERMX = "PERMX\n1 2 3 4 5 6 /\n"
DOUBLE = "MULTIPLY\n'PERMX' 2 /\n/\n"
GRID = np.array([[1.0, 2, 3], [4, 5, 6]])


@pytest.fixture
def read(tmp_path):
    def read(text, files=(), **options):
        for name, content in {"CASE.DATA": text, **dict(files)}.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(content)
        return read_grid(tmp_path / "CASE.DATA", **options)

    return read


@needs_opm
@pytest.mark.parametrize(
    "include",
    [
        "INCLUDE\n'sub/edit.inc' /\n",
        "INCLUDE\n  sub/edit.inc / -- a remark\n",
        "INCLUDE 'sub\\edit.inc'\n/\n",
        "PATHS\n'DIR' 'sub' /\n/\nINCLUDE\n'$DIR/edit.inc' /\n",
        "INCLUDE\n'sub/outer.inc' /\n",
    ],
)
def test_an_included_edit_is_applied(read, include):
    files = {"sub/edit.inc": DOUBLE, "sub/outer.inc": "INCLUDE\n'sub/edit.inc' /\n"}
    assert_array_equal(read(DIMENS + PERMX + include, files), 2 * GRID)
    assert_array_equal(read(PERMX + include, files, shape=(2, 3)), 2 * GRID)


@needs_opm
@pytest.mark.parametrize(
    ("edits", "name", "expected"),
    [
        ("COPY\nPERMX PERMY /\n/\n" + DOUBLE, "PERMY", [1, 2, 3, 4, 5, 6]),
        ("EQUALS\npermx 9 2 3 1 1 1 1 /\n/\nADD\nPERMX 1 /\n/\n", "PERMX", [2, 10, 10, 5, 6, 7]),
        ("EQUALS\nDX 5 1 1 1 2 1 1 /\nPERMX 9 /\n/\n", "PERMX", [9, 2, 3, 9, 5, 6]),
        ("BOX\n1 1 1 2 1 1 /\nPERMX\n7 8 /\nENDBOX\n", "PERMX", [7, 2, 3, 8, 5, 6]),
        ("BOX\n1 3 2 2 1 1 /\n" + DOUBLE + "ENDBOX\n" + DOUBLE, "PERMX", [2, 4, 6, 16, 20, 24]),
        ("MULTNUM\n3*1 3*2 /\nMULTIREG\nPERMX 10 2 M /\n/\n", "PERMX", [1, 2, 3, 40, 50, 60]),
        ("OPERATE\nPERMY 6* MULTA PERMX 2 1 /\n/\n", "PERMY", [3, 5, 7, 9, 11, 13]),
        ("MAXVALUE\nPERMX 4 /\n/\n", "PERMX", [1, 2, 3, 4, 4, 4]),
        ("EQUALS\nACTNUM 0 1 1 1 1 1 1 /\n/\n", "PERMX", [NAN, 2, 3, 4, 5, 6]),
        ("ACTNUM\n1 0 4*1 /\nPORO\n0 5*0.2 /\n" + DOUBLE, "PERMX", [2, NAN, 6, 8, 10, 12]),
        ("PORO\n0 5*0.2 /\nMULTIPLY\nPORO 2 /\n/\n", "PORO", [0, 0.4, 0.4, 0.4, 0.4, 0.4]),
        ("SKIP300\n" + DOUBLE + "ENDSKIP\n", "PERMX", [2, 4, 6, 8, 10, 12]),
        ("REGIONS\nEQUALS\nSATNUM 1 /\nSATNUM 2 1 3 2 2 1 1 /\n/\n", "SATNUM", [1, 1, 1, 2, 2, 2]),
    ],
    ids=repr,
)
def test_edits_give_the_final_values(read, edits, name, expected):
    assert_array_equal(read(DIMENS + PERMX + edits, name=name), np.reshape(expected, (2, 3)))


@needs_opm
def test_a_whole_deck_laid_out_as_spe9(read):
    k = np.random.default_rng(0).lognormal(3, 2, (15, 25, 24))
    rock = "PERMX\n" + "\n".join(map(str, k.flat)) + "\n/\n"
    rock += "COPY\n PERMX PERMY /\n PERMX PERMZ /\n/\nMULTIPLY\n PERMZ 0.01 /\n/\n"
    deck = (
        "RUNSPEC\nTITLE\n END\nDIMENS\n 24 25 15 /\nOIL\nFIELD\nSTART\n 1 'JAN' 2015 /\n"
        "EQLDIMS\n/\nGRID\nDX\n 9000*300 /\nINCLUDE\n ROCK.DATA /\nRPTGRID\n PERMX PERMZ /\n"
        "PROPS\nPVTO\n0 15 1 1.2 /\n1 900 1.1 1 /\n/\nSCHEDULE\nINCLUDE\n 'wells.inc' /\nEND\n"
    )
    assert_array_equal(read(deck, {"ROCK.DATA": rock}, name="PERMX"), k)
    assert_allclose(read(deck, name="PERMZ"), k / 100, rtol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "INCLUDE\n'k.inc' /\n",
        PERMX + "SKIP\n" + DOUBLE + "INCLUDE\n'gone.inc' /\nENDSKIP\n",
        "SKIP\nPERMX\n6*9 /\nENDSKIP\n" + PERMX,
        "PERMX\n6*9 /\n" + PERMX,
        PERMX + "END\n" + DOUBLE,
        "EQUALS\nPERMX 9 /\n/\nBOX\n1 3 1 2 1 1 /\n" + PERMX + "ENDBOX\nCOPY\nPERMX PERMY /\n/\n",
    ],
    ids=repr,
)
def test_arrays_that_nothing_edits_need_no_opm(read, text, monkeypatch):
    monkeypatch.setitem(sys.modules, "opm.io.parser", None)
    assert_array_equal(read(DIMENS + text, {"k.inc": PERMX}), GRID)
    with pytest.raises(ImportError, match=r"MULTIPLY on line 5.*extra `decks`"):
        read(DIMENS + PERMX + DOUBLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PERMX + "INCLUDE\n'gone.inc' /\n", "'gone.inc', which is missing"),
        (PERMX + "IMPORT\n'k.bin' /\n", "IMPORT on line 3 names a binary file"),
        (PERMX + "CARFIN\n'A' 1 1 1 1 1 1 2 1 1 /\nPERMX\n7 8 /\nENDFIN\n", "local grid"),
        ("PERMX\n6*9 /\n" + PERMX, "PERMX on line 3 replaces"),
        (PERMX + "COPY\nPERMX PERMY /\n", "no lone /"),
        ("0.3048\n" + PERMX, "line 1 belong to no keyword"),
    ],
)
def test_what_is_left_out_is_named(read, text, message):
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read(text, name="PERMX", shape=(2, 3)), GRID)


def includes(name, times=1):
    return f"INCLUDE\n'{name}' /\n" * times


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"0": includes("CASE.DATA")}, "line 1 of 0 makes a loop"),
        ({"0": includes(1), "1": includes("./0")}, "makes a loop"),
        ({str(i): includes(i + 1, 9) for i in range(20)}, "limit of 1,000 includes"),
        ({str(i): includes(i + 1) for i in range(60)}, "limit of 50 includes"),
        ({"0": includes(1, 99), "1": "-" * 2**20}, "bytes that are included again"),
        ({"0": "PERMX\n1 2 3 4 5 6x /\n"}, "in 0, value 6 on line 2"),
    ],
)
def test_bad_includes_are_refused(read, files, message):
    with pytest.raises(ValueError, match=message):
        read(DIMENS + PERMX + includes(0), files)


@needs_opm
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PERMX + DOUBLE, "MULTIPLY on line 3 changes PERMX.*shape="),
        (DIMENS + DOUBLE, "PERMX must already exist"),
        (DIMENS + "EQUALS\nPERMX 1 1 1 1 1 1 1 /\n/\n", "some cells get no value"),
        (DIMENS + PERMX + "EQUALS\nPERMX 1 1 9 1 1 1 1 /\n/\n", "opm cannot work out PERMX"),
        (DIMENS + PERMX + "COPYBOX\nPERMX 6*1 2 2 4*1 /\n/\n", "does not apply COPYBOX"),
        (DIMENS + "PERMX\n3*1 3* /\n" + DOUBLE, r"'3\*' on line 4"),
        (DIMENS + PERMX + "MULTIPLY\nPERMX 2\n", "no lone /"),
        (DIMENS + "THCONR\n6*1 /\nCOPY\nTHCONR PORO /\nPORO THCONR /\n/\n", "another unit"),
        ("DIMENS\n3*1000 /\nEQUALS\nPERMX 1 /\n/\n", "the limit is"),
    ],
)
def test_edits_that_cannot_be_applied_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@needs_opm
def test_a_part_of_a_box_within_a_box_is_doubted(read):
    with pytest.warns(UserWarning, match="all six limits"):
        grid = read(DIMENS + PERMX + "BOX\n1 1 1 2 1 1 /\nMULTIPLY\nPERMX 2 2* 2 2 /\n/\n")
    assert_array_equal(grid, GRID * [[1], [2]])
