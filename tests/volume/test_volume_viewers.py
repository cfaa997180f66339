"""Each format's own library, and ImageJ, find the pixels, the voxel and the header."""

import json
import shutil
import subprocess
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile

import fastel
from fastel._io.write import formats
from fastel._io.write.formats import store_for

IMAGEJ = Path("/usr/share/java/ij.jar")  # Debian's package imagej
SHOW = """class Show { public static void main(String[] names) {
  for (String name : names) {
    ij.ImagePlus image = name.endsWith("large.tif")
      ? ij.plugin.FileInfoVirtualStack.openVirtual(name) : ij.IJ.openImage(name);
    ij.measure.Calibration scale = image.getCalibration();
    int count = image.getNSlices();
    System.out.println(count + " " + image.getStack().getProcessor(count).getf(0) + " "
      + scale.pixelWidth + " " + scale.pixelHeight + " " + scale.pixelDepth + " "
      + (scale.getUnit().equals("cm") ? 1 : 0));
}}}"""
TEXT = '=1+1 <b>"Å"\n\0images=7\nspacing=9\nImageJ=1 </OME>'
PIXELS = np.random.default_rng(0).random((3, 4, 5), np.float32)
NAMES = ["a.tif", "a.h5", "a.npy", "a.mrc", "a.nii", "a.zarr", "a.ome.zarr", "a"]


def laid_out(path, shape, **changes):
    for ending, package in ((".zarr", "zarr"), (".nii", "nibabel")):
        if path.suffix == ending:
            pytest.importorskip(package)
    header = {"format": "fastel-volume", "fastel_version": "0", "metadata": {"note": TEXT}}
    header |= {"shape": list(shape), "dtype": "float32", "unit": "um"}
    header |= {"pixel_size": 2.5, "row_spacing": 3.0, "slice_spacing": 7.0}
    store = store_for(path)
    store.create(header | changes)
    return store


def stored(path, pixels=PIXELS, **changes):
    store = laid_out(path, pixels.shape, dtype=pixels.dtype.name, **changes)
    store.write(0, pixels.reshape(-1, *pixels.shape[-2:]))
    store.finish()
    return store


def large(path):
    """A sparse file of 5 GB, with a 9 in its last slice."""
    store = laid_out(path, (1200, 1024, 1024))
    store.write(1199, np.full((1, 1024, 1024), 9, np.float32))
    return store


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("repeats", [1, 2000])
@pytest.mark.parametrize("pixels", [PIXELS, PIXELS[0]])
def test_a_report_of_any_length_is_added_as_text(tmp_path, name, repeats, pixels):
    store = stored(tmp_path / name, pixels)
    header = store.header() | {"report": [TEXT] * repeats}
    store.amend(header)
    volume = fastel.open_volume(tmp_path / name)
    assert volume.header == header
    np.testing.assert_array_equal(volume, pixels, strict=True)
    assert {entry.name for entry in tmp_path.iterdir()} <= {name, f"{name}.json"}


def test_only_new_layouts_have_the_new_version(tmp_path):
    newer = [name for name in NAMES if stored(tmp_path / name).header()["format_version"] == 2]
    assert newer == ["a.mrc", "a.nii", "a.ome.zarr"]


def test_mrcfile(tmp_path):
    stored(tmp_path / "a.mrc")
    assert mrcfile.validate(tmp_path / "a.mrc")
    with mrcfile.open(tmp_path / "a.mrc") as file:
        np.testing.assert_array_equal(file.data, PIXELS)
        assert file.voxel_size.tolist() == pytest.approx((25000, 30000, 70000))  # in angstroms
        assert (file.header.dmin, file.header.rms) == pytest.approx((PIXELS.min(), PIXELS.std()))
        assert json.loads(file.extended_header.tobytes())["metadata"]["note"] == TEXT
    with pytest.raises(ValueError, match="MRC cannot hold float64"):
        stored(tmp_path / "b.mrc", PIXELS.astype(float))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_nibabel(tmp_path, dtype):
    nibabel = pytest.importorskip("nibabel")
    stored(tmp_path / "a.nii", PIXELS.astype(dtype))
    image = nibabel.load(tmp_path / "a.nii")
    np.testing.assert_array_equal(image.get_fdata().T, PIXELS)
    assert image.header.get_zooms() == pytest.approx((0.0025, 0.003, 0.007))
    assert image.header.get_xyzt_units()[0] == "mm"
    assert nibabel.aff2axcodes(image.affine) == ("L", "P", "I")
    np.testing.assert_allclose(image.affine @ [2, 1.5, 1, 1], [0, 0, 0, 1], atol=1e-7)
    assert json.loads(image.header.extensions[0].get_content())["metadata"]["note"] == TEXT


def test_ome_zarr(tmp_path):
    stored(tmp_path / "a.ome.zarr")
    group = pytest.importorskip("zarr").open_group(tmp_path / "a.ome.zarr", mode="r")
    (image,) = group.attrs["ome"]["multiscales"]
    (level,) = image["datasets"]
    np.testing.assert_array_equal(group[level["path"]], PIXELS)
    assert level["coordinateTransformations"] == [{"type": "scale", "scale": [7, 3, 2.5]}]
    assert [(axis["name"], axis["unit"]) for axis in image["axes"]] == [
        (name, "micrometer") for name in "zyx"
    ]


def test_a_version_1_array_opens_under_the_name_of_ome_zarr(tmp_path):
    pytest.importorskip("zarr")
    shutil.copytree(Path(__file__).parent / "version1/v.zarr", tmp_path / "v.ome.zarr")
    volume = fastel.open_volume(tmp_path / "v.ome.zarr")
    np.testing.assert_array_equal(volume, np.arange(60).reshape(3, 4, 5) / 4)


def test_a_large_tiff_has_the_layout_of_imagej(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "LARGE", 100)
    stored(tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.is_bigtiff, len(file.pages)) == (False, 1)
        np.testing.assert_array_equal(file.asarray(), PIXELS)
    volume = fastel.open_volume(tmp_path / "a.tif")
    np.testing.assert_array_equal(volume[1:], PIXELS[1:])
    assert (volume.header["format_version"], volume.header["metadata"]["note"]) == (2, TEXT)


@pytest.mark.skipif(not (IMAGEJ.exists() and shutil.which("javac")), reason="needs ImageJ")
def test_imagej(tmp_path):
    stored(tmp_path / "plain.tif")
    stored(tmp_path / "coarse.tif", unit="mm")
    stored(tmp_path / "unitless.tif", unit=None)
    stored(tmp_path / "odd.tif", unit="x\nimages=2")
    stored(tmp_path / "folder")
    large(tmp_path / "large.tif")
    last = PIXELS[-1, 0, 0]
    expected = {  # the number of slices, the first value of the last, and the voxel
        "plain.tif": [3, last, 2.5e-4, 3e-4, 7e-4],
        "coarse.tif": [3, last, 0.25, 0.3, 0.7],
        "unitless.tif": [3, last, 2.5, 3, 7],
        "odd.tif": [3, last, 2.5, 3, 7],
        "folder/slice_00002.tif": [1, last, 2.5e-4, 3e-4, 7e-4],
        "large.tif": [1200, 9, 2.5e-4, 3e-4, 7e-4],
    }
    (tmp_path / "Show.java").write_text(SHOW)
    java = ["java", "-Djava.awt.headless=true", f"-Duser.home={tmp_path}", "-cp", IMAGEJ]
    run = [*java, tmp_path / "Show.java", *(tmp_path / name for name in expected)]
    output = subprocess.run(run, capture_output=True, text=True, check=True, timeout=120).stdout
    (tmp_path / "large.tif").unlink()
    shown = np.array([line.split() for line in output.splitlines()], float)
    np.testing.assert_allclose(shown[:, :5], list(expected.values()), rtol=1e-5)
    np.testing.assert_array_equal(shown[:, 5], [1, 1, 0, 0, 1, 1])
