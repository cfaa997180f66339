"""Scanners' folders, written from exact projections. FASTEL_FOLDERS sets how many are drawn."""

import os
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import pdist

import fastel

BEAD, BODY, RADIUS = 0.08, 0.012, 2.2


def ini(path, **sections):
    lines = (
        line
        for name, keys in sections.items()
        for line in (f"[{name}]", *(f"{key}={value}" for key, value in keys.items()))
    )
    path.write_text("\n".join(lines))


def either(rng, value):
    """A header's value, with a sign that its vendor does not document."""
    return value * rng.choice([-1, 1])


def nikon(folder, truth, things, rng):
    (rows, columns), step = truth.shape, truth.degrees[1]
    keys = {
        "Name": "s", "InputSeparator": "_", "SrcToObject": truth.near, "WhiteLevel": 50000,
        "SrcToDetector": 2 * truth.near, "DetectorPixelsX": columns, "DetectorPixelsY": rows,
        "DetectorPixelSizeX": 2, "DetectorPixelSizeY": 2, "Projections": len(truth.degrees),
    }  # fmt: skip
    signed = {
        "AngularStep": step, "ObjectOffsetX": truth.stage, "ObjectTilt": truth.tilt,
        "ObjectRoll": truth.roll, "DetectorOffsetX": 2 * truth.detector[0],
        "DetectorOffsetY": 2 * truth.detector[1],
    }  # fmt: skip
    ini(folder / "s.xtekct", XTekCT=keys | {k: either(rng, v) for k, v in signed.items()})
    return [truth], [truth.write(folder / "s_{:04d}.tif", things, rng)]


def phoenix(folder, truth, things, rng):
    (rows, columns), views = truth.shape, len(truth.degrees)
    geometry = {
        "FDD": 2 * truth.near, "FOD": truth.near, "VoxelSizeX": 1, "VoxelSizeY": 1,
        "cx": (columns - 1) / 2, "cy": (rows - 1) / 2 + either(rng, truth.detector[1]),
        "CalibValue": either(rng, truth.detector[0]), "DetectorRot": either(rng, truth.roll),
        "Tilt": either(rng, truth.tilt),
    }  # fmt: skip
    ini(
        folder / "s.pca",
        Geometry=geometry,
        CT={"NumberImages": views, "RotationSector": abs(truth.degrees[1]) * views},
        Image={"DimX": columns, "DimY": rows, "FreeRay": 50000},
        CalibValue={"NumberImages": 18},
    )
    return [truth], [truth.write(folder / "s{:05d}.tif", things, rng)]


def skyscan(folder, truth, things, rng, heights=(0,), way=None):
    (rows, columns), way = truth.shape, way or either(rng, 1)
    keys = {
        "Number Of Files": len(truth.degrees), "Number Of Rows": rows, "Number Of Columns": columns,
        "Object to Source (mm)": truth.near, "Camera to Source (mm)": 2 * truth.near,
        "Image Pixel Size (um)": 1000, "Rotation Step (deg)": abs(truth.degrees[1]),
        "Reference Intensity": 50000, "Image Rotation": either(rng, truth.roll),
        "Optical Axis (line)": rows / 2 + either(rng, truth.detector[1]),
        "Number of connected scans": len(heights),
    }  # fmt: skip
    parts, data = [], []
    for at, height in enumerate(heights):
        own = {"Filename Prefix": f"s~0{at}", "Scanning position": f"{30 + way * height:.3f} mm"}
        for name in ["s"] * (at == 0) + [f"s~0{at}"]:
            ini(folder / f"{name}.log", System={}, Acquisition=keys | own)
        aside = truth.detector[0] + rng.uniform(-1, 1)  # a stage does not rise quite straight
        parts.append(replace(truth, heights=height, detector=(aside, truth.detector[1])))
        data.append(parts[-1].write(folder / f"s~0{at}{{:08d}}.tif", things, rng))
    return parts, data


def beads(image, count):
    """The centroids of the brightest spots, and their contrast."""
    smooth = ndimage.gaussian_filter(image, 1)
    peaks = np.argwhere(smooth == ndimage.maximum_filter(smooth, 7))
    peaks = peaks[np.argsort(-smooth[tuple(peaks.T)])[:count]]
    places, contrasts = [], []
    for peak in peaks:
        box = image[tuple(slice(at - 4, at + 5) for at in peak)]
        box = box - np.median(box)
        contrasts.append(np.sort(box, axis=None)[-12:].mean())
        places.append(peak + ndimage.center_of_mass(np.maximum(box - 0.25 * contrasts[-1], 0)))
    return np.array(places), np.array(contrasts)


def scattered(rng, count, radius, low, high):
    """Places that lie well apart, at heights spread over a range."""
    while True:
        around = rng.uniform(0.4, 1, count) * radius * np.exp(2j * np.pi * rng.random(count))
        places = np.column_stack([around.real, around.imag, np.linspace(low, high, count)])
        if pdist(places).min() > 10:
            return places


def check_beads(image, places, reference):
    """Return the worst error of a distance, in voxels, and the least share of the contrast."""
    (found, contrast), (_, best) = (beads(one, len(places)) for one in (image, reference))
    error = np.abs(np.sort(pdist(found)) - np.sort(pdist(places))).max()
    share = (np.sort(contrast) / np.sort(best)).min()
    print(f"distances within {error:.3f} voxels, contrast {share:.1%}")
    assert error < 0.25
    assert share > 0.9


@pytest.mark.parametrize("seed", range(int(os.environ.get("FASTEL_FOLDERS", 4))))
def test_beads_keep_their_distances_and_contrast(scanner, tmp_path, seed):
    rng, kind = np.random.default_rng(seed), ["moved", "tilted", "stacked", "phoenix"][seed % 4]
    arc = rng.choice([360, rng.uniform(215, 270)])
    tilted = kind == "tilted" or (kind == "phoenix" and rng.random() < 0.5)
    truth = scanner(
        either(rng, 1) * np.arange(round(arc / 4)) * 4.0,
        near=rng.uniform(130, 300),
        stage=rng.uniform(-1, 1) * (16 if arc == 360 else 4) * (seed % 4 < 2),
        tilt=rng.uniform(-25, 25) * tilted,
        roll=rng.uniform(-2, 2),
        detector=tuple(rng.uniform(-3, 3, 2)),
    )
    heights = np.arange(rng.integers(2, 4) if kind == "stacked" else 1) * rng.uniform(22, 28)
    places = scattered(rng, 3 + 2 * len(heights), 16, -7, heights[-1] + 7)
    body = (BODY, (1, -1, heights.mean()), (23, 22, 30 + heights[-1]))
    things = [body, *((BEAD, place, RADIUS) for place in places)]
    if kind == "stacked":
        parts, data = skyscan(tmp_path, truth, things, rng, heights)
    else:
        parts, data = (phoenix if kind == "phoenix" else nikon)(tmp_path, truth, things, rng)

    done = fastel.reconstruct_scan(tmp_path, method="fbp")
    vectors = np.vstack([part.vectors() for part in parts])
    vectors[:, [2, 5]] -= heights.mean()
    A = fastel.Projector(fastel.ConeVectors(vectors, truth.shape), done.image.shape, 1.0)
    check_beads(done.image, places, fastel.fbp(np.vstack(data).swapaxes(0, 1), A))
    assert not done.report.doubted


@pytest.mark.parametrize(("method", "arc"), [("fbp", 360), ("fbp", 216), ("auto", 216)])
def test_a_uniform_body_has_no_step_where_parts_meet(scanner, tmp_path, rng, method, arc):
    truth = scanner(np.arange(0, arc, 4.0), (24, 40), near=70, detector=(1.2, 1.5))
    skyscan(tmp_path, truth, [(0.02, (1, -1, 16), (15, 14, 45))], rng, (0, 16.4, 32.8), way=1)
    source = tmp_path / "s.log"
    done = fastel.reconstruct_scan(source, method=method, view_step=1 + (method == "auto"))
    assert done.image.shape == (24 + 33, 40, 40)
    # In patches, as the error of a short scan has opposite signs on the two sides.
    patches = done.image[8:-8, 14:26, 14:26].reshape(-1, 2, 6, 2, 6).mean(axis=(2, 4)) / 0.02
    steps = [np.abs(patches[gap:] - patches[:-gap]).max() for gap in (1, 2, 3, 4)]
    print(f"the largest step is {max(steps):.2%}")
    assert max(steps) < 0.02
    np.testing.assert_allclose(patches, 1, atol=0.04)
    if arc == 360:
        for rows in slice(2, 6), slice(18, 40):
            part = fastel.reconstruct_scan(tmp_path, method="fbp", slices=rows).image
            np.testing.assert_allclose(part, done.image[rows], atol=1e-5)


def test_skyscans_table_of_shifts_is_applied_with_the_signs_that_fit(scanner, tmp_path, rng):
    truth, shifts = scanner(np.arange(0, 360, 6.0), (24, 40)), rng.normal(0, 0.7, (60, 2))
    places = scattered(rng, 3, 11, -5, 5)
    things = [(BODY, (0, 0, 0), (16, 15, 10)), *((BEAD, place, RADIUS) for place in places)]
    skyscan(tmp_path, truth, things, rng)
    (tmp_path / "s.log").unlink()
    still = fastel.reconstruct_scan(tmp_path, method="fbp").image
    for at, shift in enumerate(shifts):
        view = replace(truth, degrees=truth.degrees[[at]], detector=shift)
        view.write(tmp_path / f"s~00{at + 1:08d}.tif", things, rng)
    lines = ["head"] * 5 + [f"{at}, {-x:.3f}, {y:.3f}" for at, (x, y) in enumerate(shifts)]
    (tmp_path / "s~00_TS.csv").write_text("\n".join(lines))
    check_beads(fastel.reconstruct_scan(tmp_path, method="fbp").image, places, still)


def test_stacked_parts_in_slabs_equal_one_piece(scanner, tmp_path, rng):
    things = [(0.02, (1, -1, 8), (15, 14, 22)), (0.05, (5, 2, 9), 3)]
    skyscan(tmp_path, scanner(np.arange(0, 360, 8.0), (24, 40)), things, rng, (0, 17))
    whole = fastel.reconstruct_scan(tmp_path, method="fbp").image
    slabs = fastel.reconstruct_scan(tmp_path, method="fbp", memory="4MB").image
    np.testing.assert_allclose(slabs, whole, atol=1e-5)
