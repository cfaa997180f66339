import numpy as np
import pytest

import fastel

DEGREES = np.arange(12) * 15.25 - 90
POINTS = [str(value) for value in DEGREES]
COMMAS = [text.replace(".", ",") for text in POINTS]


def lines(rows, head="", end="\n"):
    return head + "".join(f"{row}{end}" for row in rows)


def table(cells, separator):
    return [f"{index}{separator}{cell}" for index, cell in enumerate(cells)]


@pytest.fixture
def read(tmp_path):
    np.save(tmp_path / "scan.npy", np.ones((12, 20)))

    def read(content, **options):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "list.txt").write_bytes(data)
        scan = fastel.load(tmp_path / "scan.npy", angles=tmp_path / "list.txt", **options)
        return np.rad2deg(scan.angles)

    return read


SAME = {
    "plain": lines(POINTS),
    "bom": lines(POINTS).encode("utf-8-sig"),
    "utf-16": lines(POINTS, end="\r\n").encode("utf-16"),
    "utf-16 unmarked": lines(POINTS).encode("utf-16-be"),
    "code page": lines(POINTS, "Winkel (°)\n").encode("cp1252"),
    "old mac": lines(POINTS, end="\r"),
    "blank lines": lines(POINTS, "\n", end=" \n\n"),
    "title": lines(POINTS, "Scan 7 of 2024\nangle\n"),
    "comments": lines(POINTS, "# 12 views\n", end="  # ok\n"),
    "one row": ", ".join(POINTS),
    "one row of decimal commas": ";".join(COMMAS),
    "numpy print": str(DEGREES),
    "exponents": lines(f"{value:.18e}" for value in DEGREES),
    "decimal commas": lines(COMMAS),
    "quoted decimal commas": lines(table([f'"{cell}"' for cell in COMMAS], ",")),
    "semicolons": lines(table(COMMAS, ";"), "view;theta\n"),
    "tabs": lines(table(POINTS, "\t")),
    "more columns": lines((f"{i},{a},{i * i}.5" for i, a in enumerate(POINTS)), "n,tilt,dose\n"),
    "file names": lines(f"p_{i}.tif {cell}" for i, cell in enumerate(POINTS)),
    "trailing commas": lines(POINTS, end=",\n"),
    "signs": lines(cell.replace("-", "\u2212") + "°" for cell in POINTS),
    "radians": lines(np.deg2rad(DEGREES)),
    "stage at rest": lines([POINTS[0]] * 3 + POINTS + [POINTS[-1]] * 2),
}


@pytest.mark.parametrize("name", SAME)
def test_ordinary_variants_give_the_same_angles(read, name):
    np.testing.assert_allclose(read(SAME[name]), DEGREES, atol=1e-9)


@pytest.mark.parametrize("head", ["", "view,angle\n"])
def test_whole_numbers_in_two_columns_are_not_decimals(read, head):
    np.testing.assert_allclose(read(lines(table(range(0, 180, 15), ","), head)), range(0, 180, 15))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no angles"),
        (lines(POINTS[:-1]), "has 11 angles.*12 views"),
        (lines([*POINTS[:4], "oops", *POINTS[5:]]), "line 5 .*'oops'"),
        (lines(["nan", *POINTS[1:]]), "line 1 .*'nan'"),
        (lines(table([3, 9, 17, 40, 41, 55, 70, 71, 99, 120, 150, 171], ",")), "decimal comma"),
        (lines(f"{cell} {i * i}.5" for i, cell in enumerate(POINTS)), "2 columns"),
        (lines(np.linspace(0, 20, 12)), "angle_unit"),
        (lines(np.linspace(0, 3.1, 12), "degrees\n"), "look like radians"),
        (lines(DEGREES, "angle (rad)\n"), "look like degrees"),
        (bytes(range(200)), "not a text file"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_option_settles_the_unit(read):
    narrow = np.linspace(0, 20, 12)
    np.testing.assert_allclose(read(lines(narrow), angle_unit="degrees"), narrow)


def test_golden_angles_in_radians_are_not_taken_for_degrees(read):
    golden = np.arange(12) * np.pi * (np.sqrt(5) - 1)
    np.testing.assert_allclose(np.deg2rad(read(lines(golden))), golden)
