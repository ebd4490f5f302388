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
        "INCLUDE\n  'sub/edit.inc' / -- a remark\n",
        "INCLUDE\n'sub\\edit.inc'\n/\n",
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
        "PROPS\nPVTO\n0 15 1 1.2 /\n1 900 1.1 1 /\n/\nSOLUTION\nSUMMARY\n"
        "SCHEDULE\nINCLUDE\n 'wells.inc' /\nEND\n"
    )
    assert_allclose(read(deck, {"ROCK.DATA": rock}, name="PERMX"), k, rtol=1e-15)  # opm rounds
    assert_allclose(read(deck, name="PERMZ"), k / 100, rtol=1e-14)


@needs_opm
@pytest.mark.parametrize(
    "text",
    [
        "INCLUDE\n'k.inc' /\n",
        PERMX + "SKIP\n" + DOUBLE + "INCLUDE\n'gone.inc' /\nENDSKIP\n",
        "SKIP\nPERMX\n6*9 /\nENDSKIP\n" + PERMX,
        PERMX + "END\n" + DOUBLE,
        "EQUALS\nPERMX 9 /\n/\nBOX\n1 3 1 2 1 1 /\n" + PERMX + "ENDBOX\nCOPY\nPERMX PERMY /\n/\n",
    ],
    ids=repr,
)
def test_a_deck_needs_opm_and_bare_keywords_do_not(read, text, monkeypatch):
    assert_array_equal(read(DIMENS + text, {"k.inc": PERMX}, name="PERMX"), GRID)
    monkeypatch.setitem(sys.modules, "opm.io.parser", None)
    assert_array_equal(read(DIMENS + "PERMX\n6*9 /\n" + PERMX), GRID)
    with pytest.raises(ImportError, match="extra `decks`"):
        read(DIMENS + text)


@needs_opm
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PERMX + "INCLUDE\n'gone.inc' /\n", "'gone.inc' .* does not exist"),
        (PERMX + "GDFILE\n'k.EGRID' /\n", "file of GDFILE is left out"),
        (PERMX + "MULTPLY\n'PERMX' 2 /\n/\nEND\n", "MULTPLY"),
        (PERMX + "CARFIN\n'A' 1 1 1 1 1 1 2 1 1 /\nPERMX\n7 8 /\nENDFIN\n", "local grid"),
        ("PERMX\n6*9 /\n" + PERMX, "PERMX on line 3 replaces"),
        ("0.3048\n" + PERMX, "line 1 belong to no keyword"),
    ],
)
def test_what_is_left_out_is_named(read, text, message):
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read(text, name="PERMX", shape=(2, 3)), GRID)


@needs_opm
@pytest.mark.parametrize("end", ["\r", "\r\n"], ids=repr)
def test_other_ends_of_lines(read, end):
    assert_array_equal(read((DIMENS + PERMX + DOUBLE).replace("\n", end)), 2 * GRID)


def includes(name, times=1):
    return f"INCLUDE\n'{name}' /\n" * times


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"0": includes("CASE.DATA")}, "in 0 makes a loop"),
        ({"0": includes(1), "1": includes("./0")}, "makes a loop"),
        ({str(i): includes(i + 1, 9) for i in range(20)}, "limit of 1,000 includes"),
        ({str(i): includes(i + 1) for i in range(60)}, "limit of 50 includes"),
        ({"0": includes(1, 99), "1": "-" * 2**20}, "bytes that are included again"),
        pytest.param({"0": "PERMX\n1 2 3 4 5 6x /\n"}, "/0 line 1.*6x", marks=needs_opm),
        ({"0": "PERMX\n9999999999*1 /\n"}, "the limit is"),
    ],
)
def test_bad_includes_are_refused(read, files, message):
    with pytest.raises(ValueError, match=message):
        read(DIMENS + PERMX + includes(0), files)


@needs_opm
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PERMX + DOUBLE, "no DIMENS.*shape="),
        (DIMENS + DOUBLE, "PERMX must already exist"),
        (DIMENS + "EQUALS\nPERMX 1 1 1 1 1 1 1 /\n/\n", "some cells get no value"),
        (DIMENS + PERMX + "EQUALS\nPERMX 1 1 9 1 1 1 1 /\n/\n", "opm cannot work out PERMX"),
        (DIMENS + PERMX + "COPYBOX\nPERMX 6*1 2 2 4*1 /\n/\n", "does not apply COPYBOX"),
        (DIMENS + "PERMX\n3*1 3* /\n" + DOUBLE, "opm cannot work out PERMX"),
        (DIMENS + PERMX + "MULTIPLY\nPERMX 2\n", "a lone /"),
        (DIMENS + PERMX + "MULTIPLY PERMX 2 /\n/\n", "beside MULTIPLY"),
        (DIMENS + PERMX + "MULTPLY\nPERMX 2 /\n/\nEND\n", "Unknown keyword: MULTPLY"),
        (DIMENS + PERMX + "IMPORT\n'k.bin' /\n", "IMPORT"),
        (DIMENS + "PERMX 1 2 3 4 5 6 /\n" + DOUBLE, "a line of its own"),
        ("SPECGRID\n3 2 1 /\nPERMX\nk.dat /\n", "no keyword with a grid"),
        ("DIMENS\n3*1000 /\nEQUALS\nPERMX 1 /\n/\n", "the limit is"),
    ],
)
def test_edits_that_cannot_be_applied_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


MODEL = (
    "RUNSPEC\nDIMENS\n2 1 2 /\nOIL\nWATER\n{}GRID\nDX\n4*1 /\nDY\n4*1 /\nDZ\n4*1 /\nTOPS\n2*1 /\n"
    "PERMX\n1 2 3 4 /\nPORO\n4*0.2 /\n{}"
).format
REGIONS = "MULTNUM\n1 1 2 2 /\nFLUXNUM\n2 1 1 1 /\nMULTIREG\nPERMX 10 2 /\n/\n"
WARM = "SOLUTION\nTEMPI\n4*50 /\nEQUALS\nTEMPI 80 1 1 1 1 1 1 /\n/\n"


@needs_opm
@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        (MODEL("GRIDOPTS\n'YES' 2 /\n", REGIONS), "PERMX", [1, 2, 30, 40]),
        (MODEL("", "RPTISOL\nMULTIPLY\nPERMX 10 /\n/\n"), "PERMX", [10, 20, 30, 40]),
        (MODEL("", "MULTIPLY  scale the rock\nPERMX 10 /\n/\n"), "PERMX", [10, 20, 30, 40]),
        (MODEL("", "MULTZ\n4*0.5 /\nEDIT\nMULTZ\n4*0.1 /\n"), "MULTZ", [0.05] * 4),
        (MODEL("", WARM), "TEMPI", [80, 50, 50, 50]),
        (MODEL("FIELD\n", WARM), "TEMPI", [80, 50, 50, 50]),
        (MODEL("FIELD\n", "ACTNUM\n1 0 1 1 /\n"), "DX", [1, NAN, 1, 1]),
        (MODEL("", "ACTNUM\n1 0 1 1 /\n"), "ACTNUM", [1, 0, 1, 1]),
        ("SPECGRID\n2 1 2 1 F /\nPERMX  from the geomodel\n4*5 /\n", None, [5] * 4),
    ],
)
def test_keywords_mean_what_they_mean_to_opm(read, text, name, expected):
    assert_array_equal(read(text, name=name).ravel(), expected)


@needs_opm
def test_included_arrays_are_choices_and_other_keywords_are_not(read):
    head = "RUNSPEC\nDIMENS\n3 2 1 /\nTABDIMS\n1 1 /\nNSTACK\n30 /\nGRID\n"
    assert_array_equal(read(head + includes("k.inc"), {"k.inc": PERMX}), GRID)
    with pytest.raises(ValueError, match=r"keywords PORO, PERMX\. Choose"):
        read(head + "PORO\n6*0.2 /\n" + includes("k.inc"))


def random_step(rng, counts):
    """A keyword that lists or edits some permeabilities, or that does nothing to them."""
    one, other = rng.permutation(["PERMX", "PERMY", "PERMZ"])[:2]
    limits = np.sort(rng.integers(1, np.add(counts, 1), (2, 3)), axis=0)
    box, value = " ".join(map(str, limits.T.ravel())), rng.uniform(0.5, 9)
    values = " ".join(map(str, rng.lognormal(size=np.prod(np.ptp(limits, axis=0) + 1))))
    box = box * rng.integers(2)
    return rng.choice(
        [
            f"{rng.choice(['EQUALS', 'ADD', 'MULTIPLY', 'MINVALUE'])}\n{one} {value} {box} /\n/\n",
            f"COPY  a remark\n{one} {other} {box} /\n/\n",
            f"BOX\n{' '.join(map(str, limits.T.ravel()))} /\n{one}\n{values} /\nENDBOX\n",
            f"MULTIREG\n{one} {value} {rng.integers(1, 3)} M /\n/\n",
            f"OPERATE\n{one} {box or '6*'} MULTA {other} {value} 1 /\n/\n",
            f"SKIP\nEQUALS\n{one} 1 /\n/\nENDSKIP\n",
            rng.choice(["NOECHO\n", "INIT\n", "RPTISOL\n", "GRIDFILE\n0 1 /\n", "-- PERMX\n"]),
        ]
    )


@needs_opm
@pytest.mark.parametrize("seed", range(8))
def test_random_decks_give_the_values_of_opm(read, tmp_path, seed):
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser

    rng = np.random.default_rng(seed)
    cells = np.prod(counts := rng.integers(2, 5, 3))
    active = np.append(1, rng.random(cells - 1) < 0.8)
    arrays = {name: rng.lognormal(size=cells) for name in ("PERMX", "PERMY", "PERMZ")}
    arrays |= {"ACTNUM": active, "MULTNUM": rng.integers(1, 3, cells), "PORO": [0.2] * cells}
    arrays |= {name: [1] * cells for name in ("DX", "DY", "DZ", "TOPS")}
    text = "RUNSPEC\nDIMENS\n{} {} {} /\n{}\nGRID\n".format(*counts, ["METRIC", "FIELD"][seed % 2])
    text += "".join(f"{name}\n{' '.join(map(str, values))} /\n" for name, values in arrays.items())
    first, second = ("".join(random_step(rng, counts) for _ in range(5)) for _ in range(2))
    found = read(text + first + includes("more.inc"), {"more.inc": second}, name="PERMY").ravel()
    state = EclipseState(Parser().parse(str(tmp_path / "CASE.DATA")))
    assert_array_equal(np.isfinite(found), active)
    assert_allclose(found[active > 0] * 9.869232667e-16, state.field_props()["PERMY"], rtol=1e-9)
