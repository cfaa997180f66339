"""Every kind of scan obeys an option or refuses it, and `reconstruct_scan` shows them all."""

import dataclasses
import inspect
import typing

import numpy as np
import pytest

import fastel
from fastel._io import LazyFrames
from fastel._pipeline import flags, job
from fastel._pipeline.api import ScanOptions
from fastel._pipeline.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the scans are crude

PHASE = {"paganin": 1, "energy": 20, "distance": 1}
FAN = {"source_origin": 900, "origin_detector": 100}
BEAM = {
    **PHASE, **FAN, "flats": "flats", "darks": "darks", "use_flats": "0:2", "skip_flats": 0,
    "use_darks": "0:2", "skip_darks": 0, "stripes": 3, "align": True, "beam_hardening": (1, 0.1),
    "roll": 1, "rotation": "reversed", "kernel": "siddon",
}  # fmt: skip
CAMERA = {"blur": (0.01, 1), "radius": 200, "reverse_bins": True}
COUNTS = {"attenuation": 0.01, "psf": 2}
ORBIT = {"lamino_angle": 20, "helical_pitch": 2}
ASKING = {**BEAM, **CAMERA, **COUNTS, **ORBIT, "cone": True, "center_row": 1, "no_scatter": True}
KINDS = {  # the options that select each kind, and those of ASKING that it obeys
    "slices": ({}, {*BEAM}),
    "cone": ({"cone": True, **FAN}, {*BEAM, *ORBIT, "cone", "center_row"}),
    "pet": ({"data": "emission"}, {*COUNTS, *FAN, "kernel"}),
    "spect": ({"data": "emission", "radius": 200}, {*COUNTS, *CAMERA, "rotation", "no_scatter"}),
}
OTHER_KIND = {("slices", "cone"), ("pet", "cone"), *(("pet", name) for name in CAMERA)}
OTHER_KIND |= {("slices", name) for name in ORBIT}


@pytest.fixture
def path(tmp_path, rng):
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    offsets = np.arange(32) - 15.5 - 3 * np.cos(angles)[:, None, None] + np.zeros((4, 1))
    chords = np.sqrt(np.maximum(8**2 - offsets**2, 0))
    flats, darks = rng.poisson(5000, (3, 4, 32)), np.zeros((3, 4, 32))
    beam = rng.poisson(5000 * np.exp(-0.1 * chords))
    np.savez(tmp_path / "beam", data=beam, theta=angles, flats=flats, darks=darks)
    counts = rng.poisson(20 * chords)
    np.savez(tmp_path / "counts", data=counts, theta=angles, flats=flats, darks=darks)
    return lambda kind: tmp_path / ("counts.npz" if kind in ("pet", "spect") else "beam.npz")


def test_these_cases_cover_every_option_that_only_some_kinds_take():
    switches = {"no_air", "no_zingers"}
    assert {*flags.names(Options)} - flags.GENERAL == {*ASKING, *switches}


@pytest.mark.parametrize("kind", KINDS)
def test_an_option_that_would_be_ignored_is_refused_before_any_frame_is_read(
    path, kind, monkeypatch
):
    selecting, obeyed = KINDS[kind]
    scan = fastel.load(path(kind))
    monkeypatch.setattr(LazyFrames, "__getitem__", None)
    for name in ASKING.keys() - obeyed:
        if (kind, name) not in OTHER_KIND:
            options = Options.of(selecting | (PHASE if name in PHASE else {name: ASKING[name]}))
            named = "paganin" if name in PHASE else name
            with pytest.raises(ValueError, match=f"^{named}= applies only to"):
                job.plan(scan, options, job.describe(scan))


@pytest.mark.parametrize("kind", KINDS)
def test_every_option_that_is_not_refused_is_read(path, kind, monkeypatch):
    selecting, obeyed = KINDS[kind]
    given = selecting | {"pixel_size": 1} | (PHASE if "paganin" in obeyed else {})
    options, read = Options.of(given), set()

    def recorded(self, name):
        read.add(name)
        return object.__getattribute__(self, name)

    monkeypatch.setattr(Options, "asks", lambda self, name: False)  # the check reads them all
    monkeypatch.setattr(Options, "__getattribute__", recorded, raising=False)
    job.Job.of(path(kind), None, options)
    assert obeyed | (flags.GENERAL & {*flags.names(*flags.SCAN_GROUPS)}) <= read


@pytest.mark.parametrize(
    ("kind", "off"),
    [
        ("pet", {"stripes": 0, "no_air": True, "no_zingers": True, "rotation": "given"}),
        ("spect", {"stripes": 0, "no_air": True, "no_zingers": True, "roll": 0, "cone": False}),
        ("slices", {"attenuation": "0", "blur": (0, 0)}),
    ],
)
def test_switching_off_a_step_that_is_not_taken_changes_nothing(path, kind, off):
    options = KINDS[kind][0] | {"method": "fbp"}
    plain, asked = (fastel.reconstruct_scan(path(kind), **options, **more) for more in ({}, off))
    np.testing.assert_array_equal(asked.image, plain.image)


def test_the_signature_and_the_docstring_show_every_flag():
    names = flags.names(*flags.GROUPS)
    assert {*names} == {field.name for field in dataclasses.fields(Options)}
    hint = typing.get_type_hints(fastel.reconstruct_scan)["options"]
    assert typing.get_args(hint) == (ScanOptions,)
    assert tuple(ScanOptions.__annotations__) == names
    assert all(f"\n{name} : " in inspect.getdoc(fastel.reconstruct_scan) for name in names)
