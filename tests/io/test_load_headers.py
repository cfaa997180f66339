"""Nikon, SkyScan and Interfile headers: as written, in their variants, and damaged."""

import re
import warnings

import numpy as np
import pytest
import tifffile

import fastel
from fastel._io import read_map
from fastel._io.errors import ScanError

FRAMES = np.random.default_rng(0).integers(1, 30000, (12, 6, 8), dtype=np.uint16)
NIKON = """[XTekCT]
Name=part 7
InputSeparator=_
InputFolderName=
SrcToObject=75.5
SrcToDetector=302.0
DetectorPixelsX=8
DetectorPixelsY=6
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.4
DetectorOffsetX=0.0
DetectorOffsetY=0.2
CentreOfRotationTop=0.0
CentreOfRotationBottom=0.0
WhiteLevel=60000.0
Projections=12
InitialAngle=5.5
AngularStep=30.0
Units=mm
[DICOM]
Name=<Tag a="1" b="50%"/>
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=7.5
[Acquisition]
Filename Prefix=Tooth001~00
Filename Index Length=8
Number Of Files=  12
Number of Rows= 6
Number Of Columns= 8
Camera binning=2x2
Optical Axis (line)=  4
Camera to Source (mm)=180.0
Object to Source (mm)=60.0
Image Pixel Size (um)=5.0
Reference Intensity=57000
Rotation Step (deg)=16.000
Use 360 Rotation=NO
Flat Field Correction=ON
Rotation Direction=CC
Number of connected scans=1
Current scan number=1
[Reconstruction]
Sub-scan post alignment [0]=-1.500000
Threshold for defect pixel mask (%)=0
"""
INTERFILE = """!INTERFILE :=
name of data file := C:\\data\\Counts.S
patient name := Secret^Name
data offset in bytes := 16
imagedata byte order := BIGENDIAN
number of energy windows := 2
energy window lower level [1] := 108.0
energy window upper level [1] := 126.0
energy window lower level [2] := 126.0
energy window upper level [2] := 154.0
number of detector heads := 2
{}{}!END OF INTERFILE :=
"""
HEAD = """!number format := unsigned integer
!number of bytes per pixel := 2
!matrix size [1] := 8
!matrix size [2] := 6 ; along the axis
scaling factor (mm/pixel) [1] := 4.5
scaling factor (mm/pixel) [2] := 6.0
!number of projections := 3
!extent of rotation := 180
!direction of rotation := CCW
start angle := {}
{}
"""
INTERFILE = INTERFILE.format(
    HEAD.format(10, "radius := 150"), HEAD.format(190, "radius := {160, 170, 180}")
)


def series(folder, pattern, frames=FRAMES):
    folder.mkdir(exist_ok=True)
    for at, frame in enumerate(frames):
        tifffile.imwrite(folder / pattern.format(at + 1), frame)


def changed(text, **values):
    for key, value in values.items():
        text, count = re.subn(rf"(?m)^({key.replace('_', '.')}.*?=).*", rf"\g<1>{value}", text)
        assert count, key
    return text


def nikon(folder, text=NIKON, frames=FRAMES):
    series(folder, "part 7_{:04d}.tif", frames)
    (folder / "part 7.xtekct").write_text(text)
    return folder / "part 7.xtekct"


def skyscan(folder, text=SKYSCAN, frames=FRAMES):
    series(folder, "Tooth001~00{:08d}.tif", frames)
    tifffile.imwrite(folder / "Tooth001~00_arc.tif", FRAMES[0, :2])
    (folder / "Tooth001~00.log").write_text(text)
    return folder / "Tooth001~00.log"


def interfile(folder, text=INTERFILE):
    (folder / "counts.s").write_bytes(bytes(16) + FRAMES.astype(">u2").tobytes())
    (folder / "scan.hs").write_text(text)
    return folder / "scan.hs"


def test_nikon(tmp_path):
    nikon(tmp_path, frames=[*FRAMES, FRAMES[0]])
    found = changed(NIKON, CentreOfRotationTop=0.11, CentreOfRotationBottom=0.09)
    (tmp_path / "part 7_recon.xtekct").write_text(found)
    scan = fastel.load(tmp_path)
    np.testing.assert_array_equal(scan.projections, FRAMES)
    np.testing.assert_allclose(np.rad2deg(scan.angles), -5.5 - 30 * np.arange(12))
    setup = scan.setup
    assert (scan.format, scan.pixel_size, scan.unit, setup.row_pitch) == ("Nikon", 0.2, "mm", 0.4)
    assert (setup.distances, setup.cone, setup.open_beam) == ((75.5, 226.5), True, 60000)
    assert (setup.center, setup.center_row) == pytest.approx((4, 3))
    assert setup.roll == pytest.approx(-np.arctan(0.02 / 2.4))


def test_nikon_with_a_subfolder_and_a_newer_axis(tmp_path):
    series(tmp_path / "frames", "part 7_{:04d}.tif")
    text = changed(NIKON, InputFolderName="D:\\\\scans\\\\frames", Units="mm\nObjectOffsetX=0.05")
    (tmp_path / "a.xtekct").write_text(text)
    scan = fastel.load(tmp_path)
    np.testing.assert_array_equal(scan.projections, FRAMES)
    assert scan.setup.center == pytest.approx(4.5)


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("name", ["part 7.ang", "part 7_ctdata.txt"])
def test_nikons_table_counts_only_where_the_steps_are_not_even(tmp_path, name, even):
    degrees = 5.5 + np.arange(12) * (30 if even else 222.5) % 360
    if name.endswith("ang"):
        lines = ["Proj Angle(deg)", *(f"{at + 1}: {-a:+.3f}" for at, a in enumerate(degrees))]
    else:
        lines = ["Projections\tFrames\tExposure(ms)", "12\t1\t500", "Projection\tAngle(deg)\tTime"]
        lines += [f"{at + 1}\t{a + 0.01 * even}\t{at / 2}\n" for at, a in enumerate(degrees)]
    (tmp_path / name).write_text("\n".join(lines))
    scan = fastel.load(nikon(tmp_path))
    np.testing.assert_allclose(np.rad2deg(scan.angles), -degrees)
    assert len(scan.notes) == (not even)


def test_skyscan(tmp_path):
    skyscan(tmp_path)
    (tmp_path / "Tooth001~00_rec.log").write_text(SKYSCAN)
    scan = fastel.load(tmp_path)
    np.testing.assert_array_equal(scan.projections, FRAMES)
    np.testing.assert_allclose(np.rad2deg(scan.angles), -16 * np.arange(12))
    setup = scan.setup
    assert (scan.pixel_size, setup.distances, setup.open_beam) == (0.015, (60, 120), 57000)
    assert (setup.center, setup.center_row, setup.cone) == (2, 3.5, True)


def test_skyscan_full_turn_with_a_rounded_step_and_a_repeat(tmp_path):
    text = changed(SKYSCAN, Rotation_Step=32.727, Use_360="YES", Rotation_Direction="CW")
    scan = fastel.load(skyscan(tmp_path, text))
    np.testing.assert_allclose(scan.angles, np.arange(11) * 2 * np.pi / 11)


def test_stacked_skyscan_parts_are_named(tmp_path):
    skyscan(tmp_path, changed(SKYSCAN, Number_of_connected=2))
    series(tmp_path, "Tooth001~01{:08d}.tif", FRAMES[::-1])
    (tmp_path / "Tooth001~01.log").write_text(changed(SKYSCAN, Filename_Prefix="Tooth001~01"))
    with pytest.raises(ValueError, match=r"several scans.*Tooth001~01\.log"):
        fastel.load(tmp_path)
    np.testing.assert_array_equal(
        fastel.load(tmp_path / "Tooth001~01.log").projections, FRAMES[::-1]
    )
    assert "one of 2 stacked" in fastel.load(tmp_path / "Tooth001~00.log").notes[0]


@pytest.mark.parametrize("write", [nikon, skyscan])
def test_frames_must_fit_their_header(tmp_path, write):
    plain = fastel.load(write(tmp_path / "plain"))
    binned = fastel.load(write(tmp_path / "binned", frames=FRAMES[:, ::2, ::2]))
    assert binned.pixel_size == 2 * plain.pixel_size
    assert binned.setup.center_row + 0.5 == pytest.approx((plain.setup.center_row + 0.5) / 2)
    with pytest.raises(ValueError, match="frames of 6 x 8 pixels, but they have 6 x 7"):
        fastel.load(write(tmp_path / "cropped", frames=FRAMES[..., 1:]))
    with pytest.raises(ValueError, match=r"describes 12 frames, but .* holds 11"):
        fastel.load(write(tmp_path / "short", frames=FRAMES[1:]))


@pytest.mark.parametrize(
    ("name", "prefix", "count", "binning", "voxel"),
    [
        ("nikon.xtekct", "SNO20160707_R02_01_Cu025_", 3142, 500, 0.0136091712918298),
        ("skyscan-1272.log", "Tooth001~00", 319, 204, 0.008559493),
        ("skyscan-2214.log", "104016~00", 1104, 192, 0.013001449),
    ],
)
def test_real_headers_give_the_vendors_voxel(
    tmp_path, real_data, name, prefix, count, binning, voxel
):
    (tmp_path / name).write_bytes((real_data / "lab-headers" / name).read_bytes())
    tifffile.imwrite(tmp_path / "one", np.ones((4, 4) if "nikon" in name else (5, 8), "u2"))
    for at in range(count):
        (tmp_path / f"{prefix}{at:08d}.tif").hardlink_to(tmp_path / "one")
    scan = fastel.load(tmp_path)
    near, far = scan.setup.distances
    assert scan.pixel_size / binning * near / (near + far) == pytest.approx(voxel, rel=1e-4)


def test_interfile_with_two_heads_and_two_windows(tmp_path):
    scan = fastel.load(interfile(tmp_path))
    peak, lower = scan.setup.windows
    np.testing.assert_array_equal(scan.projections, FRAMES[6:])
    np.testing.assert_array_equal(lower.counts, FRAMES[:6])
    assert (peak.ranges, lower.width) == (((126, 154),), 18)
    np.testing.assert_allclose(np.rad2deg(scan.angles), 190 + 60 * np.arange(6))
    np.testing.assert_array_equal(scan.setup.radii, [150, 150, 150, 160, 170, 180])
    assert (scan.pixel_size, scan.setup.row_pitch, scan.setup.emission) == (4.5, 6, True)
    np.testing.assert_array_equal(fastel.load(tmp_path, window=1).projections, FRAMES[:6])
    assert "Secret" not in repr((scan, scan.setup))


SIMIND = """!INTERFILE :=
!originating system := simind
program version := V{version}
!name of data file := {name}.a00
imagedata byte order := LITTLEENDIAN
;energy window lower level := {low}
;energy window upper level := {high}
!number format := short float
!number of bytes per pixel := 4
!matrix size [1] := 8
!matrix size [2] := 6
!extent of rotation := 360
!number of projections := 12
{radius}
!direction of rotation := CW
start angle := 0.000
"""


@pytest.mark.parametrize(("version", "radius"), [(7, ";#Radius := 15.000"), (10, "Radius := 150")])
def test_simind_with_a_file_for_each_window(tmp_path, version, radius):
    for name, low, high, scale in (("w1", 120, 126, 0.25), ("w2", 126, 154, 1)):
        text = SIMIND.format(version=version, name=name, low=low, high=high, radius=radius)
        (tmp_path / f"{name}.h00").write_text(text)
        (FRAMES * scale).astype("<f4").tofile(tmp_path / f"{name}.a00")
    scan = fastel.load(tmp_path / "w*.h00")
    np.testing.assert_array_equal(scan.projections, FRAMES)
    np.testing.assert_allclose(np.rad2deg(scan.angles), -30 * np.arange(12))
    assert [window.width for window in scan.setup.windows] == [28, 6]
    assert set(scan.setup.radii) == {150}
    np.savetxt(tmp_path / "w2.cor", np.c_[np.arange(12) + 10, np.ones(12)])
    np.testing.assert_allclose(fastel.load(tmp_path).setup.radii, np.arange(12) * 10 + 100)


def test_the_rod_phantom(real_data):
    scan = fastel.load(real_data / "spect-rods")
    np.testing.assert_allclose(np.exp(1j * scan.angles), np.exp(-2j * np.pi * np.arange(120) / 120))
    assert (scan.projections.shape, scan.pixel_size) == ((120, 64, 128), 3.32)


def test_pet_interfile_is_named(tmp_path):
    (tmp_path / "a.hs").write_text(
        "!INTERFILE :=\n!type of data := PET\n!matrix size [2] := { 8}\n"
    )
    with pytest.raises(ValueError, match="PET Interfile"):
        fastel.load(tmp_path / "a.hs")


def test_an_interfile_map(tmp_path):
    text = SIMIND.format(version=8, name="mu", low=1, high=2, radius="!matrix size [3] := 12")
    text = text.replace("!number of projections := 12", "scaling factor (mm/pixel) [1] := 2")
    (tmp_path / "mu.hv").write_text(text + "scaling factor (mm/pixel) [3] := 5\n")
    FRAMES.astype("<f4").tofile(tmp_path / "mu.a00")
    found = read_map(tmp_path / "mu.hv")
    np.testing.assert_array_equal(found.values, FRAMES)
    assert found.voxel == (5, 2, 2)
    with pytest.raises(ValueError, match="no SPECT projections"):
        fastel.load(tmp_path / "mu.hv")
    with pytest.raises(ValueError, match="not an attenuation map"):
        read_map(interfile(tmp_path))


def numbers(scan):
    setup = scan.setup
    lengths = [scan.pixel_size, setup.row_pitch, setup.center, setup.center_row, setup.open_beam]
    parts = [scan.projections, scan.angles, setup.distances, setup.radii, *lengths]
    return np.concatenate([np.ravel(np.nan if part is None else part) for part in parts])


HEADERS = [(nikon, NIKON), (skyscan, SKYSCAN), (interfile, INTERFILE)]


@pytest.mark.parametrize(("write", "text"), HEADERS, ids=["nikon", "skyscan", "interfile"])
def test_a_header_means_the_same_however_it_is_saved(tmp_path, write, text):
    path, rng = write(tmp_path), np.random.default_rng(0)
    expected = numbers(fastel.load(path))
    changes = [
        lambda text: text.replace("\n", " \t\n\n"),
        lambda text: re.sub(r"(?m)^([^=\n]*)", lambda key: key[1].upper(), text),
        lambda text: re.sub(r"(?m)^([^=\n]*?)(:?=)", r"  \1 \2 ", text),
        lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text),
        lambda text: text.replace("\n", "\n; Größe = 5 µm\n", 2),
        lambda text: text.replace("(um)", "(µm)"),
    ]
    for _ in range(30):
        variant = text
        for at in np.flatnonzero(rng.integers(2, size=len(changes))):
            variant = changes[at](variant)
        variant = variant.replace("\n", rng.choice(["\n", "\r\n", "\r"]))
        encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"] + ["cp1252"] * (
            "\u039c" not in variant
        )
        path.write_bytes(variant.encode(rng.choice(encodings)))
        np.testing.assert_array_equal(numbers(fastel.load(path)), expected)


@pytest.mark.parametrize(("write", "text"), HEADERS, ids=["nikon", "skyscan", "interfile"])
def test_a_value_that_is_no_number_never_becomes_one(tmp_path, write, text):
    path, lines = write(tmp_path), text.splitlines()
    expected = numbers(fastel.load(path))
    for at, line in enumerate(lines):
        for junk in ("nan", "1e999", "1,000", "1_0", "1 2", "9" * 400):
            if re.search(r"= *-?[\d.]+$", line):
                damaged = [*lines[:at], f"{line.rpartition('=')[0]}= {junk}", *lines[at + 1 :]]
                path.write_text("\n".join(damaged))
                try:
                    np.testing.assert_array_equal(numbers(fastel.load(path)), expected, damaged[at])
                except ValueError as error:
                    assert path.name in str(error)


@pytest.mark.parametrize(("write", "text"), HEADERS, ids=["nikon", "skyscan", "interfile"])
def test_fuzzed_headers_give_a_sound_scan_or_a_clear_error(tmp_path, write, text, fuzzed):
    path, outcomes = write(tmp_path), set()
    for content in fuzzed(text.encode(), 150):
        path.write_bytes(content)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.simplefilter("ignore", UserWarning)
                scan = fastel.load(path)
        except (ScanError, FileNotFoundError) as error:
            outcomes.add("refused")
            assert "\n" not in str(error)
            assert "Secret" not in str(error)
        else:
            outcomes.add("read")
            assert not np.isinf(numbers(scan)).any()
            assert np.isfinite(scan.angles).sum() == len(scan.projections)
            assert min(scan.pixel_size or 1, *(scan.setup.distances or [1])) >= 0
    assert outcomes == {"read", "refused"}


def test_nikons_turntable(tmp_path):
    text = changed(NIKON, Units="mm\nObjectOffsetX=0.1\nObjectTilt=30", DetectorOffsetX=0.2)
    setup = fastel.load(nikon(tmp_path, text)).setup
    assert (setup.stage_offset, setup.tilt, setup.center) == pytest.approx((0.1, np.pi / 6, 4.5))


def test_skyscans_calibrated_pixel_and_its_ratio(tmp_path):
    text = changed(SKYSCAN, Image_Pixel=4.94, Scanner="1173\nCameraXYRatio=1.074")
    scan = fastel.load(skyscan(tmp_path, text))
    assert scan.pixel_size / 3 == pytest.approx(0.00494)
    assert scan.setup.row_pitch / scan.pixel_size == pytest.approx(1.074)


@pytest.mark.parametrize(
    ("write", "text", "key", "value"),
    [
        (nikon, NIKON, "DetectorOffsetY", 10000),
        (nikon, NIKON, "DetectorOffsetX", -500),
        (nikon, NIKON, "CentreOfRotationTop", 900),
        (nikon, NIKON, "DetectorPixelSizeY", 0.0002),
        (skyscan, SKYSCAN, "Optical Axis", 50000),
        (skyscan, SKYSCAN, "Sub-scan post alignment", 4000),
        (interfile, INTERFILE, "scaling factor", 0.008),
        (interfile, INTERFILE, "radius", 150000),
    ],
)
def test_an_absurd_length_is_refused_by_its_key(tmp_path, write, text, key, value):
    with pytest.raises(ValueError, match=key):
        fastel.load(write(tmp_path, changed(text, **{key: value})))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("part.pca", "[Geometry]\nFDD=400\nFOD=200\n[CT]\nNumberImages=12", "give pixel_size="),
        ("part.pcr", "[ImageData]", r"part\.pcr is of a GE phoenix.*source_origin="),
        ("scan.xml", "<SourceObjectDist>1</a><SourceDetectorDist>2</a>", r"scan\.xml is of a cone"),
        ("part.xtekhelixct", NIKON.replace("XTekCT", "XTekHelixCT"), "give helical_pitch="),
    ],
)
def test_a_vendors_folder_is_never_taken_for_a_parallel_beam(tmp_path, name, text, message):
    series(tmp_path, "part{:05d}.tif")
    (tmp_path / name).write_text(text)
    for source in tmp_path, tmp_path / "part*.tif":
        with pytest.raises(ValueError, match=message):
            fastel.reconstruct_scan(source, angles="0:360")
