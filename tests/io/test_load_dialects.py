"""Each format's own rule for the pixel size, the values and the angles."""

import dataclasses
import gzip
import struct

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

import fastel
from fastel._io import with_lengths

FRAMES = np.random.default_rng(0).integers(1, 4000, (12, 3, 32), dtype=np.uint16)
TILTS = np.arange(12) * 10.0 - 60


def hdf5(path, arrays):
    """A value may be a pair: the array and its unit, or its attributes."""
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            value, extra = value if isinstance(value, tuple) else (value, {})
            file[name] = value
            if extra:
                file[name].attrs.update({"units": extra} if isinstance(extra, str) else extra)
    return path


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 3.45),
        ({"detection_system/objective/resolution": ([0.69], "μm")}, 0.69),
        ({"objective/magnification": 5, "detector/binning_x": 2}, 1.38),
        ({"detector/actual_pixel_size_x": (0.5, "microns")}, 0.5),
        ({"detection_system/objective/resolution": [0]}, None),
    ],
)
def test_dxchange_gives_the_pixel_at_the_sample(tmp_path, settings, expected):
    settings = {"detector/pixel_size": ([3.45], "um")} | settings
    arrays = {f"measurement/instrument/{name}": value for name, value in settings.items()}
    scan = fastel.load(hdf5(tmp_path / "a.h5", {"exchange/data": FRAMES} | arrays))
    assert (scan.pixel_size, scan.unit) == (pytest.approx(expected), expected and "um")


def nxtomo(tmp_path, settings):
    arrays = {"instrument/detector/data": FRAMES, "instrument/detector/image_key": [1] + [0] * 11}
    arrays |= {"sample/rotation_angle": (TILTS, "degree"), "instrument/detector/tilt_angle": 3.0}
    arrays = {f"entry/{name}": value for name, value in (arrays | settings).items()}
    return fastel.load(hdf5(tmp_path / "a.nx", arrays))


DETECTOR = {"instrument/detector/x_pixel_size": (6.5, "um")}
SAMPLE = {"sample/x_pixel_size": (6.5e-7, "m")}


@pytest.mark.parametrize("pixels", [DETECTOR, SAMPLE, DETECTOR | SAMPLE])
@pytest.mark.parametrize("stored", [False, True])
def test_nxtomo_fan_is_demagnified_once(tmp_path, pixels, stored):
    near = {"instrument/source/distance": (-0.1, "mm"), "instrument/detector/distance": (0.9, "mm")}
    scan = nxtomo(tmp_path, pixels | (near if stored else {}))
    scan = with_lengths(scan, unit="mm", distances=(None, None) if stored else (0.1, 0.9))
    assert scan.pixel_size == pytest.approx(0.0065)
    assert scan.setup.distances == pytest.approx((0.1, 0.9))


def test_nxtomo_far_source_is_a_parallel_beam_that_magnifies(tmp_path):
    far = {"instrument/source/distance": (-50, "m"), "instrument/detector/distance": (500, "mm")}
    scan = nxtomo(tmp_path, DETECTOR | far | {"instrument/detector/y_pixel_size": (13, "um")})
    assert scan.setup.distances is None
    assert (scan.pixel_size, scan.setup.row_pitch) == pytest.approx((6.5 / 1.01, 13 / 1.01))


def turn(value, vector, unit="deg"):
    return value, {"transformation_type": "rotation", "units": unit, "vector": vector}


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"transformations/ry": turn(180, [0, 1, 0])}, np.s_[:, :, ::-1]),
        ({"transformations/a": turn(np.pi, [1, 0, 0], "rad")}, np.s_[:, ::-1]),
        ({"transformations/rz": turn(180, [0, 0, 1])}, np.s_[:, ::-1, ::-1]),
        ({"transformations/ry": turn(0, [0, 1, 0])}, np.s_[:]),
        ({"x_flipped": True, "y_flipped": False}, np.s_[:, :, ::-1]),
    ],
)
def test_nxtomo_flips(tmp_path, settings, key):
    scan = nxtomo(tmp_path, {f"instrument/detector/{k}": v for k, v in settings.items()})
    expected = FRAMES[key]
    np.testing.assert_array_equal(scan.flats, expected[:1])
    for part in np.s_[:, (2, 0, slice(3, 20, 4)), (..., [7, 1]), (0, slice(None, None, -1))]:
        np.testing.assert_array_equal(scan.projections[part], expected[1:][part])
    np.testing.assert_array_equal(scan.projections.transposed(), expected[1:].swapaxes(1, 2))
    assert any("mirrored" in note for note in scan.notes) == (key != np.s_[:])


def test_fips_structures(tmp_path):
    settings = {"angles": TILTS, "pixelSize": 0.05, "binningPost": 4, "pixelSizePost": 0.2}
    settings |= {"distanceSourceOrigin": 410.0, "distanceSourceDetector": 553.0}
    data = {"sinogram": FRAMES[:, 0], "parameters": settings | {"distanceUnit": "mm"}}
    scipy.io.savemat(tmp_path / "a.mat", {"CtDataFull": data})
    scan = fastel.load(tmp_path / "a.mat")
    assert (scan.pixel_size, scan.unit, scan.setup.distances) == (0.2, "mm", (410, 143))


@pytest.mark.parametrize(
    ("beside", "expected"), [({}, 0.05), ({"binning": 4}, None), ({"eff_pixel_size": 0.01}, None)]
)
def test_an_unknown_layout_gives_no_doubtful_pixel_size(tmp_path, beside, expected):
    np.savez(tmp_path / "a.npz", data=FRAMES, pixel_size_mm=0.05, **beside)
    assert fastel.load(tmp_path / "a.npz").pixel_size == expected


def test_a_reference_image_and_a_mounting_angle_are_no_part_of_the_scan(tmp_path):
    np.savez(tmp_path / "a.npz", sinogram=FRAMES[:, 0], reference=np.ones((32, 32)), tilt=3.0)
    scan = fastel.load(tmp_path / "a.npz")
    assert (scan.flats, scan.angles) == (None, None)


def test_two_lists_of_angles_need_a_choice(tmp_path):
    np.savez(tmp_path / "a.npz", data=FRAMES, theta=TILTS, tilt=TILTS / 2, angle=np.zeros(12))
    with pytest.raises(ValueError, match=r"theta and tilt .*--angles"):
        fastel.load(tmp_path / "a.npz")
    scan = fastel.load(tmp_path / "a.npz", angles="theta")
    np.testing.assert_allclose(np.rad2deg(scan.angles), TILTS)


def test_only_the_links_that_are_needed_matter(tmp_path):
    absent = h5py.ExternalLink("absent.h5", "/data")
    arrays = {"entry/imaging/frames": FRAMES, "entry/imaging/theta": TILTS}
    arrays |= {"entry/Temperature/data": absent, "entry/stage/tilt": absent}
    np.testing.assert_array_equal(fastel.load(hdf5(tmp_path / "a", arrays)).projections, FRAMES)
    with pytest.raises(ValueError, match=r"absent\.h5 is missing"):
        fastel.load(hdf5(tmp_path / "b", {"entry/a/data": absent, "entry/b/preview": FRAMES[0]}))


def mrc(path, frames=FRAMES, extended=None, patches=()):
    with mrcfile.new(path, frames) as file:
        file.voxel_size = 1.0
        if extended is not None:
            file.set_extended_header(np.frombuffer(extended.tobytes(), "V1").copy())
    with open(path, "r+b") as file:
        for at, raw in ((104, bytes(8)), *patches):  # no type of extended header, and no version
            file.seek(at)
            file.write(raw)
    return path


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("evidence", ["stamp", "range", "values"])
def test_mrc_bytes(tmp_path, signed, evidence):
    ramp = np.tile(np.arange(-50, 50) if signed else np.arange(100, 200), (5, 4, 1))
    span = (ramp.min(), ramp.max()) if evidence == "range" else (0, 0)
    patches = [(76, struct.pack("<ff", *span))]
    patches += [(152, struct.pack("<ii", 1146047817, signed))] * (evidence == "stamp")
    scan = fastel.load(mrc(tmp_path / "a.st", ramp.astype("i1"), patches=patches))
    np.testing.assert_array_equal(scan.projections, ramp)


def test_old_mrc_headers(tmp_path):
    fei = np.zeros((1024, 32), "<f4")
    fei[:12, 0], fei[:, 11] = TILTS, 3.36e-9
    serialem = np.stack([100 * TILTS, TILTS, TILTS], axis=1).astype("<i2")  # and the stage
    for table, layout, pixel in ((fei, (0, 32), pytest.approx(3.36)), (serialem, (6, 5), None)):
        patches = [(128, struct.pack("<hh", *layout))]
        scan = fastel.load(mrc(tmp_path / f"{layout[0]}.mrc", extended=table, patches=patches))
        np.testing.assert_allclose(np.rad2deg(scan.angles), TILTS)
        assert scan.pixel_size == pixel


@pytest.mark.parametrize("name", ["a.TLT", "a.RawTlt", "a.mrc.mdoc"])
def test_tilts_beside_an_mrc_file(tmp_path, name):
    tilts = TILTS / 4  # too narrow to be told from radians by their values
    sections = [f"[ZValue = {at}]\nTiltAngle = {t}\nDefocus = -3\n" for at, t in enumerate(tilts)]
    mdoc = "PixelSpacing = 2\n\n[T = SerialEM: x]\n\n" + "\n".join(sections)
    (tmp_path / name).write_text(mdoc if "mdoc" in name else "\n".join(map(str, tilts)))
    np.testing.assert_allclose(np.rad2deg(fastel.load(mrc(tmp_path / "a.mrc")).angles), tilts)


def test_tiff_orientation(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, extratags=[(274, "H", 1, 4, False)], photometric=1)
    scan = fastel.load(tmp_path / "a.tif", axes="views,rows,columns")
    np.testing.assert_array_equal(scan.projections, FRAMES[:, ::-1])


def test_an_unknown_compression_is_not_called_damage(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[0])
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        file.pages[0].tags["Compression"].overwrite(32809)
    with pytest.raises(ValueError, match="compression THUNDERSCAN"):
        fastel.load(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txrm", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Zeiss.*does not read"),
        ("a", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "TXRM"),
        ("a.dm3", b"\0\0\0\3" + bytes(99), "DM3"),
        ("a.tif.gz", gzip.compress(b"II*\0", mtime=0), "unpack"),
        ("a.tif", b"\xff\xd8\xff\xe0", "JPEG"),
    ],
)
def test_known_formats_that_are_not_read_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        fastel.load(tmp_path / name)


@pytest.mark.parametrize("option", [{"window": 1}, {"sort_by": 1}, {"dataset": "a"}])
def test_an_option_that_does_not_apply_is_refused(tmp_path, option):
    np.save(tmp_path / "a.npy", FRAMES)
    with pytest.raises(ValueError, match="does not apply"):
        fastel.load(tmp_path / "a.npy", **option)


@pytest.mark.parametrize(
    ("down", "about", "key"),
    [
        ([0, 0, -1], [0, 0, 1], np.s_[:, :, ::-1]),  # nxtomo 1 and 2
        ([0, 0, -1], [0, 1, 0], np.s_[:, ::-1]),
        ([0, -1, 0], [0, 1, 0], np.s_[:, :, ::-1]),
    ],
)
def test_gravity_tells_which_way_nxtomo_flips(tmp_path, down, about, key):
    group = "instrument/detector/transformations/"
    gravity = np.nan, {"transformation_type": "gravity", "vector": down}
    scan = nxtomo(tmp_path, {group + "r": turn(180, about), group + "gravity": gravity})
    np.testing.assert_array_equal(scan.projections, FRAMES[key][1:])


def test_nxtomos_travel_is_a_helix_and_other_moves_are_refused(tmp_path):
    pixel = {"instrument/detector/x_pixel_size": (5, "um")}
    scan = nxtomo(tmp_path, pixel | {"sample/z_translation": (np.arange(12) * 0.002, "mm")})
    np.testing.assert_allclose(scan.setup.heights, np.arange(11) * 2)
    scan = nxtomo(tmp_path, {"instrument/detector/transformations/r": turn(20, [0, 1, 0])})
    with pytest.raises(ValueError, match="turns the detector by 20 degrees"):
        fastel.reconstruct_scan(dataclasses.replace(scan, angles=TILTS[1:]))


def test_fips_angles_are_degrees_however_narrow_the_arc(tmp_path):
    settings = {"angles": 75 + np.arange(12) / 2, "pixelSizePost": 0.2}
    scipy.io.savemat(tmp_path / "a.mat", {"Ct": {"sinogram": FRAMES[:, 0], "parameters": settings}})
    np.testing.assert_allclose(
        np.rad2deg(fastel.load(tmp_path / "a.mat").angles), settings["angles"]
    )


def test_frames_that_are_linked_twice_are_one_array(tmp_path):
    hdf5(tmp_path / "frames.h5", {"detector": FRAMES})
    link = h5py.ExternalLink("frames.h5", "/detector")
    arrays = {"entry/camera/data": link, "entry/instrument/camera/data": link}
    scan = fastel.load(hdf5(tmp_path / "a.nxs", arrays | {"entry/camera/stage_theta_value": TILTS}))
    np.testing.assert_array_equal(scan.projections, FRAMES)
    np.testing.assert_allclose(np.rad2deg(scan.angles), TILTS)
