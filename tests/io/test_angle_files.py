import re

import numpy as np
import pytest

import fastel
from fastel._io.errors import ScanError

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
    "pandas": lines(table(POINTS, ","), ",0\n"),
    "settings above": lines(table(POINTS, "\t"), "Views\tExposure(ms)\n12\t500\nView\tAngle\n"),
    "colons": lines(table(POINTS, ": "), "Proj Angle (deg)\n"),
    "aligned": lines(
        (f"{i:4} {a:>9} {i / 2:6}" for i, a in enumerate(POINTS)), "# n  phi (deg) t\n"
    ),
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
        (lines((f"{i},,{5.3 * i}" for i in range(12)), "n,angle,time\n"), "'' is not an angle"),
        (lines(f"{i},,{5.3 * i}" for i in range(12)), "empty column"),
        (lines((f"{i},{5.3 * i}" for i in range(12)), "frame,time\n"), "no one is plainly"),
        (lines(DEGREES, "rotation (steps)\n"), "not in a unit of angles"),
        (lines(["0,,0", *table(POINTS[1:], ",")], "n,angle,t\n"), "line 2 .*''"),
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


OTHERS = {
    "frame": lambda i: i,
    "rot_index": lambda i: i + 1,
    "Proj #": lambda i: i + 1,
    "temperature (degC)": lambda i: 20 + i / 8,
    "T [°C]": lambda i: 21 - i / 4,
    "proton_charge": lambda i: 2 + i % 3 / 4,
    "Time (s)": lambda i: 0.5 * i,
    "speed (deg/s)": lambda i: 1 + i % 2 / 4,
    "angle step": lambda i: 15.25 * (i > 0),
    "tilt": lambda i: 0.5,
    "file": lambda i: f"p_{i}.tif",
    "date": lambda i: f"2024-03-01T10:{i:02d}:00",
}
ANGLES = {
    "phi": DEGREES,
    "Angle(deg)": DEGREES,
    "RotationAngle [°]": DEGREES,
    "theta_rad": np.deg2rad(DEGREES),
    "omega (mrad)": 1000 * np.deg2rad(DEGREES),
    "Winkel (gon)": DEGREES / 0.9,
    "angle/turns": DEGREES / 360,
}


def random_table(rng):
    name = rng.choice(list(ANGLES))
    columns = {
        key: map(OTHERS[key], range(12)) for key in rng.choice(list(OTHERS), rng.integers(4))
    }
    columns = [[key, *map(str, cells)] for key, cells in (columns | {name: ANGLES[name]}).items()]
    separator, end = rng.choice([",", ", ", ";", "\t", " | "]), rng.choice(["\n", "\r\n", "\n\n"])
    rows = [separator.join(row) for row in zip(*rng.permutation(columns), strict=True)]
    if separator in ";\t" and rng.integers(2):
        rows = [re.sub(r"(?<=\d)\.(?=\d)", ",", row) for row in rows]
    head = rng.choice(["", "# ", "Scan 7, sample 2\n", "# 12 views\n\n"])
    return lines(rows, head, end).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def test_the_column_of_angles_is_found_among_any_others(read):
    rng = np.random.default_rng(0)
    for _ in range(150):
        content = random_table(rng)
        np.testing.assert_allclose(read(content), DEGREES, atol=1e-9, err_msg=repr(content))


def test_the_option_names_a_column(read, tmp_path):
    content = lines((f"{a / 2},{a}" for a in DEGREES), "angle set,angle read (deg)\n")
    with pytest.raises(ValueError, match=r"--angles.*list\.txt:2"):
        read(content)
    for column in ("2", "Angle read"):
        scan = fastel.load(tmp_path / "scan.npy", angles=f"{tmp_path}/list.txt:{column}")
        np.testing.assert_allclose(np.rad2deg(scan.angles), DEGREES)


@pytest.mark.parametrize("name", ["plain", "semicolons", "more columns", "numpy print", "signs"])
def test_a_fuzzed_table_gives_only_numbers_that_it_holds(read, fuzzed, name):
    """Damage changes at most three lines. It must not shift the others, or change the column."""
    outcomes = set()
    for content in fuzzed(SAME[name].encode(), 100):
        try:
            degrees = read(content, angle_unit="degrees")
        except ScanError as error:
            outcomes.add("refused")
            assert "\n" not in str(error)
        else:
            outcomes.add("read")
            assert np.isclose(degrees[:, None], DEGREES).any(axis=1).sum() >= 9, content
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("piece", ["1", "1,", " ", "a", "(", '"', "1.", "#", "-", "a ("])
def test_long_lines_do_not_hang(read, piece):
    """A pattern that backtracks would take hours on these."""
    for content in (piece * 100_000 + "x\n1 2\n3 4\n", "1 2\n3 4\n" + piece * 100_000 + "x"):
        with pytest.raises(ScanError):
            read(content)
