import numpy as np
import pytest
import tifffile

import fastel
from fastel._io.frames import Raw
from fastel._io.read.images import Pages, Png


def view(degrees, level=1000):
    """A rod that circles the axis."""
    place = np.linspace(-1, 1, 64) - 0.6 * np.sin(np.deg2rad(degrees))
    return np.tile(level * (1 - 0.7 * np.exp(-20 * place**2)), (4, 1)).astype("u2")


DEGREES = np.arange(20) * 9.0
VIEWS = np.stack([view(degrees) for degrees in DEGREES])
FLATS, DARKS = np.full((3, 4, 64), 1000, "u2"), np.full((2, 4, 64), 20, "u2")


def put(folder, names, frames):
    """`names` is a list, or a pattern for the frames' numbers."""
    names = [names.format(at) for at in range(len(frames))] if isinstance(names, str) else names
    for name, frame in zip(names, frames, strict=True):
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / f"{name}.tif", frame, photometric="minisblack")


def test_names_with_an_angle_and_an_index_follow_the_angles_given(tmp_path):
    order = np.arange(20) * 7 % 20
    put(tmp_path, [f"s_{DEGREES[k] + 0.25}_{i:03d}" for i, k in enumerate(order)], VIEWS[order])
    logged = fastel.load(tmp_path, angles=np.deg2rad(DEGREES[order]))
    np.testing.assert_array_equal(logged.projections, VIEWS[order])
    assert "sorted by number 2" in logged.notes[0]
    for angles in ("0:180", np.deg2rad(DEGREES)):
        np.testing.assert_array_equal(fastel.load(tmp_path, angles=angles).projections, VIEWS)


def test_two_counters_that_disagree_need_the_option(tmp_path):
    put(tmp_path, [f"s_{500 - i}_{900 + i}" for i in range(20)], VIEWS)
    with pytest.raises(ValueError, match=r"different orders.*--sort-by"):
        fastel.load(tmp_path)
    np.testing.assert_array_equal(fastel.load(tmp_path, sort_by=2).projections, VIEWS)
    with pytest.raises(ValueError, match="must name a number"):
        fastel.load(tmp_path, sort_by=3)


def test_a_number_that_comes_twice_is_refused(tmp_path):
    put(tmp_path, ["s_1", "s_01", "s_2"], VIEWS[:3])
    with pytest.raises(ValueError, match="same number"):
        fastel.load(tmp_path)


def test_a_missing_tilt_is_noticed(tmp_path):
    put(tmp_path, [f"tilt{a}" for a in (-30, -20, -10, 10, 20, 30)], VIEWS[:6])
    with pytest.raises(ValueError, match=r"missing between tilt-10\.tif and tilt10"):
        fastel.load(tmp_path, angles="-30:30")


@pytest.mark.parametrize("count", [20, 5])
def test_another_samples_projections_are_no_flats(tmp_path, count):
    put(tmp_path, "pine/p_{}", VIEWS)
    put(tmp_path, "white_oak/p_{}", 2 * VIEWS[:: 20 // count])
    assert fastel.load(tmp_path / "pine").flats is None
    assert fastel.load(tmp_path / "white_oak").flats is None


@pytest.mark.parametrize(
    ("name", "frames", "message"),
    [("flat", DARKS, "darker"), ("dark", FLATS + 200, "brighter"), ("ref", VIEWS[::-1], "change")],
)
def test_frames_that_belie_their_name_are_refused(tmp_path, name, frames, message):
    put(tmp_path, "p_{}", VIEWS)
    put(tmp_path, name + "_{}", frames)
    role = "darks" if name == "dark" else "flats"
    with pytest.raises(ValueError, match=f"{message}.*--{role}"):
        fastel.load(tmp_path)
    insisted = fastel.load(tmp_path, **{role: tmp_path / f"{name}_*.tif"})
    np.testing.assert_array_equal(getattr(insisted, role), frames)


@pytest.mark.parametrize(("role", "frames"), [("flats", FLATS), ("darks", DARKS)])
def test_the_contents_tell_what_a_background_is(tmp_path, role, frames):
    put(tmp_path, "SAMPLE_{}", VIEWS)
    put(tmp_path, "BG_{}", frames)
    scan = fastel.load(tmp_path)
    np.testing.assert_array_equal(getattr(scan, role), frames)
    assert scan.flats is None or scan.darks is None
    assert f"{role} from BG_0.tif" in scan.notes[0]


def test_roles_glued_to_the_samples_name(tmp_path):
    for name, frames in (("", VIEWS), ("bak", FLATS), ("drk", DARKS)):
        put(tmp_path, f"bone{name}_0000_{{:04d}}", frames)
    scan = fastel.load(tmp_path)
    assert [len(frames) for frames in (scan.projections, scan.flats, scan.darks)] == [20, 3, 2]


def test_each_scan_of_a_folder_gets_its_own_flats(tmp_path):
    for name, level in (("oak", 0), ("ash", 50)):
        put(tmp_path, name + "_{}", VIEWS)
        put(tmp_path, name + "_flat_{}", FLATS + level)
    np.testing.assert_array_equal(fastel.load(tmp_path / "ash_*.tif").flats, FLATS + 50)


@pytest.mark.parametrize("name", ["bone", "proj"])
def test_one_stack_beside_a_series_of_flats(tmp_path, name):
    put(tmp_path, [name], [VIEWS])
    put(tmp_path, "bone_flat_{}", FLATS)
    scan = fastel.load(tmp_path)
    np.testing.assert_array_equal(scan.projections, VIEWS)
    np.testing.assert_array_equal(scan.flats, FLATS)


TOMCAT = """------------------------Scan Settings-------------------------
File Prefix                  : s1
Number of projections        : 20
Number of darks              : 2
Number of flats              : 3
Number of inter-flats        : 0
Rot Y min position  [deg]    : 0.000
Rot Y max position  [deg]    : {stop}
Angular step [deg]           : 9.000
Actual pixel size [um]       : 0.65
"""


@pytest.mark.parametrize("given", ["", "tif", "tif/s1.log", "tif/s1*.tif"])
@pytest.mark.parametrize(("after", "stop"), [(3, 171), (0, 180)])
def test_tomcat(tmp_path, given, after, stop):
    frames = [*DARKS, *FLATS, *VIEWS, *FLATS[:after] + 1]
    put(tmp_path, [f"tif/s1{at + 1:04d}" for at in range(len(frames))], frames)
    (tmp_path / "tif/s1.log").write_text(TOMCAT.format(stop=stop))
    scan = fastel.load(tmp_path / given)
    np.testing.assert_array_equal(scan.projections, VIEWS)
    np.testing.assert_array_equal(scan.darks, DARKS)
    np.testing.assert_array_equal(scan.flat_views, [0] * 3 + [20] * after)
    np.testing.assert_allclose(np.rad2deg(scan.angles), DEGREES)
    assert (scan.format, scan.pixel_size, scan.unit) == ("TOMCAT", 0.65, "um")


def test_tomcat_with_a_wrong_log_or_none(tmp_path):
    put(tmp_path, "s1{:04d}", [*DARKS, *FLATS, *VIEWS])
    with pytest.raises(ValueError, match="starts with darks and flats"):
        fastel.load(tmp_path, angles="0:180")
    log = TOMCAT.format(stop=180)
    for text, message in (
        (log.replace(": 20", ": 21"), "describes 29 frames, but .* holds 25"),
        (log.replace(": 20", ": 23").replace(": 2\n", ": 0\n").replace(": 3", ": 2"), "darker"),
    ):
        (tmp_path / "s1.log").write_text(text)
        with pytest.raises(ValueError, match=message):
            fastel.load(tmp_path)


def test_esrf(tmp_path):
    edf = pytest.importorskip("fabio.edfimage")
    frames = {f"bone_{at:04d}": frame for at, frame in enumerate([*VIEWS, *VIEWS[:2]])}
    frames |= {"ref0000_0000": FLATS[0], "ref0001_0000": FLATS[0], "ref0000_0020": FLATS[0]}
    for name, frame in (frames | {"darkend0000": 10 * DARKS[0]}).items():
        edf.EdfImage(data=frame).write(str(tmp_path / f"{name}.edf"))
    (tmp_path / "bone_.info").write_text("TOMO_N= 20\nDARK_N= 10\nScanRange= 180\nPixelSize= 2.2\n")
    scan = fastel.load(tmp_path)
    np.testing.assert_array_equal(scan.projections, VIEWS)
    np.testing.assert_array_equal(scan.darks, DARKS[:1])
    np.testing.assert_array_equal(np.sort(scan.flat_views), [0, 0, 20])
    np.testing.assert_allclose(np.rad2deg(scan.angles), DEGREES)
    assert (scan.pixel_size, scan.unit) == (2.2, "um")


@pytest.mark.parametrize("kind", ["plain", "zstd", "png"])
def test_opening_decodes_a_number_of_frames_that_does_not_grow(tmp_path, monkeypatch, kind):
    import imagecodecs

    decoded = []
    for stored in (Raw, Pages, Png):
        read = stored.read
        monkeypatch.setattr(stored, "read", lambda a, b, read=read: decoded.append(a) or read(a, b))
    if kind == "png":
        first = tmp_path / "p_0.png"
        first.write_bytes(imagecodecs.png_encode(VIEWS[0]))
    else:
        first = tmp_path / "p_0.tif"
        tifffile.imwrite(first, VIEWS[0], compression=None if kind == "plain" else kind)
    for at in range(1, 500):
        first.with_stem(f"p_{at}").write_bytes(first.read_bytes())
    assert len(fastel.load(tmp_path, angles="0:180").projections) == 500
    assert 0 < len(decoded) < 50
