import numpy as np
import pytest
from dolfinx import mesh

import cases
from dolfinx_randms import media
from helpers import midpoints

GRID = np.array([[1.5, 2000.0, 0.03], [4.0, 5.25, 6e-5]])
CLEAN = "1.5 2000 0.03\n4 5.25 6e-5\n"


def test_the_papers_media():
    domain = cases.square(10)
    (x, y, _), pi = midpoints(domain).T, np.pi
    expected = 2 + np.sin(2 * pi * x) * np.cos(2 * pi * y)
    expected += (2 + 1.8 * np.sin(16 * pi * x)) / (2 + 1.8 * np.cos(16 * pi * y))
    expected += (2 + np.sin(16 * pi * y)) / (2 + 1.8 * np.cos(16 * pi * x))
    np.testing.assert_allclose(media.oscillatory(domain, 1 / 8).x.array, expected)
    channels = media.high_contrast(domain).x.array
    assert np.all(channels[y - 0.5 > x] == 1001)
    assert np.all(channels[y - 0.5 < -x] == 1)


def test_arrays_are_indexed_z_y_x():
    domain = mesh.create_box(
        cases.WORLD, [[1, 0, 0], [5, 3, 2]], [8, 3, 2], mesh.CellType.hexahedron
    )
    x, y, z = np.floor(midpoints(domain).T)
    values = media.from_array(domain, np.arange(24).reshape(2, 3, 4)).x.array
    np.testing.assert_array_equal(values, 12 * z + 4 * y + x - 1)
    with pytest.raises(ValueError, match="3D"):
        media.from_array(domain, GRID)
    with pytest.raises(ValueError, match="NaN"):
        media.from_array(domain, [[[np.nan]]])


@pytest.mark.serial
@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.replace(" ", between).encode()
            for between in (" ", "   ", ",", ", ", ";", "\t", " \t", "|")
        ),
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n", " # a remark\n")),
        *(CLEAN.replace(".", ",").replace(" ", between).encode() for between in ";\t "),
        ("Perméabilité, layer 85 (mD)\n% 2 3\n\n" + CLEAN).encode("cp1252"),
        ("Layer 85\n" + CLEAN).encode(),
        b'sep=,\nx1,x2,x3\n"1.5","2000","0.03",\n,,,\n4,5.25,6D-5,\n',
    ],
    ids=repr,
)
def test_grids_as_people_save_them(content, tmp_path):
    (tmp_path / "grid").write_bytes(content)
    np.testing.assert_array_equal(media.read_grid(tmp_path / "grid"), GRID)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("1 2 3\n4 5\n", "line 2 has 2 values"),
        ("1,2,3\n4,,6\n", "value 2 on line 2"),
        ("1\t2\t3\n4\t\t6\n", "value 2 on line 2"),
        ("1 2 x3\n4 5 6\n", "value 3 on line 1"),
        ("l.5 2\n4 5\n", "line 1 could be a title or a row"),
        ("1,2\n#N/A,4\n5,6\n", "value 1 on line 2"),
        ("1,250;2\n3;4\n", "decimals or thousands"),
        ("1,250.5;2\n3;4\n", "decimals or thousands"),
        ("1 2\n3 4\nTotal 10\n", "value 1 on line 3"),
        ("1,2,3,4\n7,7,7,7\n", "column numbers"),
        ('"","V1"\n"1",7\n"2",7\n"3",7\n"4",7\n', "row numbers"),
        ("PK\x03\x04", "workbook"),
    ],
    ids=repr,
)
def test_doubtful_grids_are_refused(content, message, tmp_path):
    (tmp_path / "grid").write_text(content)
    with pytest.raises(ValueError, match=message):
        media.read_grid(tmp_path / "grid")


@pytest.mark.serial
def test_npy_grids(tmp_path):
    np.save(tmp_path / "grid.npy", GRID)
    np.testing.assert_array_equal(media.read_grid(tmp_path / "grid.npy"), GRID)
    np.save(tmp_path / "grid.npy", GRID.astype(object))
    with pytest.raises(ValueError, match="Cannot read a grid"):
        media.read_grid(tmp_path / "grid.npy")
