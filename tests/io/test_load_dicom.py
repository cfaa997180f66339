"""DICOM NM from made-up files, and attenuation maps."""

import imagecodecs
import numpy as np
import pytest

import fastel
from fastel._io import read_map
from fastel._io.errors import ScanError

pydicom = pytest.importorskip("pydicom")

# (windows, heads, views, rows, bins). The second window has the most counts.
COUNTS = np.random.default_rng(0).integers(0, 200, (3, 2, 4, 5, 8), dtype=np.uint16)
COUNTS[1] *= 4
PEAK = COUNTS[1].reshape(8, 5, 8)
DEGREES = 180 + 30 - 45 * np.arange(8)
RADII = np.arange(8) + 200.0


def item(**elements):
    made = pydicom.Dataset()
    made.update(elements)
    return made


def image(frames, kind, **elements):
    file = item(Modality="NM", PatientName="Secret^Name", PixelSpacing=[6, 4.5], **elements)
    file.ImageType = ["ORIGINAL", "PRIMARY", kind, "EMISSION"]
    file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.NuclearMedicineImageStorage, "1.2.3"
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.set_pixel_data(frames, "MONOCHROME2", 16, generate_instance_uid=False)
    return file


def study(windows=(0, 1, 2)):
    """Two opposed heads, with the frames in no order."""
    counts = COUNTS[list(windows)]
    order = np.random.default_rng(1).permutation(8 * len(windows))
    file = image(counts.reshape(-1, 5, 8)[order], "TOMO", StudyInstanceUID="1.2")
    vectors = np.indices(counts.shape[:3]).reshape(3, -1)[:, order] + 1
    file.EnergyWindowVector, file.DetectorVector, file.AngularViewVector = vectors.tolist()
    limits = [[(114, 126)], [(126, 154), (230, 260)], [(154, 160)]]
    file.EnergyWindowInformationSequence = [
        item(
            EnergyWindowName="Secret",
            EnergyWindowRangeSequence=[
                item(EnergyWindowLowerLimit=low, EnergyWindowUpperLimit=high)
                for low, high in limits[at]
            ],
        )
        for at in windows
    ]
    turn = item(StartAngle=30, AngularStep=45, RotationDirection="CW", ScanArc=180)
    turn.NumberOfFramesInRotation = 4
    file.RotationInformationSequence = [turn]
    file.DetectorInformationSequence = [
        item(StartAngle=start, RadialPosition=radii.tolist(), CollimatorType="PARA")
        for start, radii in zip((30, 210), RADII.reshape(2, 4), strict=True)
    ]
    return file


def saved(file, path):
    file.save_as(path, enforce_file_format=True)
    return path


def without_starts(file):
    for head in file.DetectorInformationSequence:
        del head.StartAngle


def by_orientation(file):
    without_starts(file)
    del file.RotationInformationSequence[0].ScanArc
    for head, x in zip(file.DetectorInformationSequence, (1, -1), strict=True):
        head.ImageOrientationPatient = [x, 0, 0, 0, 0, -1]


def radii_in_rotation(file):
    file.RotationInformationSequence[0].RadialPosition = RADII.tolist()
    for head in file.DetectorInformationSequence:
        del head.RadialPosition


def private_offsets(file):
    radii_in_rotation(file)
    file.Manufacturer, file.RotationInformationSequence[0].RadialPosition = "GE MEDICAL", 200
    inner = item()
    inner.add_new(0x0013101E, "FD", np.c_[np.ones((8, 2)), RADII - 200].ravel().tolist())
    file.add_new(0x00551022, "SQ", [inner])


def rotation_for_each_head(file):
    for head in file.DetectorInformationSequence:
        head.update({"AngularStep": 45, "RotationDirection": "CW"})
    file.RotationInformationSequence = file.DetectorInformationSequence
    del file.DetectorInformationSequence


def numbered_on(file):
    views = np.array(file.AngularViewVector) + 4 * (np.array(file.DetectorVector) - 1)
    file.AngularViewVector = views.tolist()


def merged(file):
    numbered_on(file)
    radii_in_rotation(file)
    file.DetectorVector = [1] * 24


def two_rotations(file):
    rotation_for_each_head(file)
    file.RotationVector, file.DetectorVector = file.DetectorVector, [1] * 24


def gated(file):
    frames = file.pixel_array
    file.set_pixel_data(np.r_[frames // 2, frames - frames // 2], "MONOCHROME2", 16)
    for name in ("EnergyWindowVector", "DetectorVector", "AngularViewVector"):
        file[name].value = list(file[name].value) * 2
    file.TimeSlotVector, file.NumberOfTimeSlots = [1] * 24 + [2] * 24, 8


def rescaled(file):
    file.set_pixel_data(file.pixel_array * 2, "MONOCHROME2", 16)
    file.RescaleSlope = 0.5


def encoded(encode, syntax):
    def change(file):
        file.PixelData = pydicom.encaps.encapsulate([encode(f) for f in file.pixel_array])
        file["PixelData"].VR, file.file_meta.TransferSyntaxUID = "OB", syntax

    return change


@pytest.mark.parametrize(
    "change",
    [
        id,
        without_starts,
        by_orientation,
        radii_in_rotation,
        private_offsets,
        rotation_for_each_head,
        numbered_on,
        merged,
        two_rotations,
        gated,
        rescaled,
        lambda file: file.compress(pydicom.uid.RLELossless),
        encoded(imagecodecs.jpegls_encode, pydicom.uid.JPEGLSLossless),
        encoded(imagecodecs.ljpeg_encode, pydicom.uid.JPEGLossless),
    ],
)
def test_each_vendors_way_gives_the_same_scan(tmp_path, change):
    change(file := study())
    scan = fastel.load(saved(file, tmp_path / "IM1"))
    np.testing.assert_array_equal(scan.projections, PEAK)
    np.testing.assert_allclose(np.exp(1j * scan.angles), np.exp(1j * np.deg2rad(DEGREES)))
    np.testing.assert_array_equal(scan.setup.radii, RADII)
    np.testing.assert_array_equal(scan.setup.windows[2].counts, COUNTS[2].reshape(8, 5, 8))
    assert [window.width for window in scan.setup.windows] == [58, 12, 6]
    assert (scan.pixel_size, scan.setup.row_pitch) == (4.5, 6)
    assert "Secret" not in repr((scan, scan.setup))


def test_the_other_direction_and_an_offset_axis(tmp_path):
    file = study()
    file.RotationInformationSequence[0].RotationDirection = "CC"
    for head in file.DetectorInformationSequence:
        head.CenterOfRotationOffset = 2.25
    scan = fastel.load(saved(file, tmp_path / "a.dcm"))
    np.testing.assert_allclose(np.rad2deg(scan.angles), 210 + 45 * np.arange(8))
    assert scan.setup.center == 4
    file.CorrectedImage = ["UNIF", "COR"]
    assert fastel.load(saved(file, tmp_path / "a.dcm")).setup.center is None


def test_a_folder_with_a_file_for_each_window(tmp_path):
    for at in range(3):
        saved(study([at]), tmp_path / f"IM{at}")
    saved(image(PEAK, "RECON TOMO"), tmp_path / "MAP")
    scan = fastel.load(tmp_path)
    np.testing.assert_array_equal(scan.projections, PEAK)
    assert len(scan.setup.windows) == 3
    saved(other := study([1]), tmp_path / "IM4")
    with pytest.raises(ValueError, match="same views in the same energy window"):
        fastel.load(tmp_path)
    other.StudyInstanceUID = "1.3"
    with pytest.raises(ValueError, match="several studies"):
        fastel.load(saved(other, tmp_path / "IM4").parent)


def test_what_the_model_does_not_fit_is_refused(tmp_path):
    file = study()
    with pytest.raises(ValueError, match="has 3 energy windows"):
        fastel.load(saved(file, tmp_path / "a"), window=4)
    file.DetectorInformationSequence[1].CollimatorType = "PINH"
    with pytest.raises(ValueError, match="not parallel"):
        fastel.load(saved(file, tmp_path / "a"))
    file.ImageType[2] = "RECON TOMO"
    with pytest.raises(ValueError, match="not the projections"):
        fastel.load(saved(file, tmp_path / "a"))


def test_fuzzed_files_give_a_scan_or_an_error_without_the_patient(tmp_path, fuzzed):
    path, refused = saved(study([1]), tmp_path / "a"), 0
    for content in fuzzed(path.read_bytes(), 100):
        path.write_bytes(content)
        try:
            assert np.isfinite(fastel.load(path).angles).all()
        except ScanError as error:
            refused += 1
            assert "Secret" not in f"{error} {error.__cause__}"
    assert refused


@pytest.mark.parametrize(
    ("cosines", "spacing", "key"),
    [
        ([1, 0, 0, 0, 1, 0], -3, np.s_[:]),
        ([1, 0, 0, 0, 1, 0], 3, np.s_[::-1]),
        ([-1, 0, 0, 0, 1, 0], 3, np.s_[..., ::-1]),
    ],
)
def test_a_dicom_map_is_turned_to_be_seen_from_the_feet(tmp_path, cosines, spacing, key):
    file = image(PEAK, "RECON TOMO", SpacingBetweenSlices=spacing, RescaleSlope=0.001)
    file.DetectorInformationSequence = [item(ImageOrientationPatient=cosines)]
    found = read_map(saved(file, tmp_path / "a"))
    np.testing.assert_allclose(found.values, PEAK[key] / 1000)
    assert found.voxel == (3, 6, 4.5)
    file.Modality = "CT"
    with pytest.raises(ValueError, match="Hounsfield"):
        read_map(saved(file, tmp_path / "a"))


def test_a_nifti_map_follows_its_affine(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    nibabel.Nifti1Image(PEAK.T, np.diag([-2, 3, 4, 1])).to_filename(tmp_path / "a.nii.gz")
    found = read_map(tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(found.values, PEAK[::-1, ::-1])
    assert found.voxel == (4, 3, 2)


@pytest.mark.parametrize("name", ["a.tif", "a.h5", "a.mrc", "a.nii", "a"])
def test_a_stored_volume_serves_as_a_map(tmp_path, name):
    from fastel._io.write.formats import store_for

    pytest.importorskip("nibabel")
    store = store_for(tmp_path / name)
    header = {"format": "", "fastel_version": "", "shape": [8, 5, 8], "dtype": "float32"}
    store.create(header | {"unit": "cm", "pixel_size": 0.2, "slice_spacing": 0.5})
    store.write(0, PEAK.astype("f4"))
    found = read_map(tmp_path / name)
    np.testing.assert_array_equal(found.values, PEAK)
    assert found.voxel == pytest.approx((5, 2, 2))
