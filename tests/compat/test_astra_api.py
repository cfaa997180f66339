"""What fastel.compat.astra does that needs no ASTRA to check: objects, errors, the CUDA names."""

import warnings

import numpy as np
import pytest
from scipy import sparse

import fastel.compat.astra as astra
from fastel.compat.astra.log import AstraError

pytestmark = pytest.mark.filterwarnings("ignore:ASTRA's CUDA")

TURN = np.linspace(0, 2 * np.pi, 90, endpoint=False)
VOLUME = astra.create_vol_geom(40, 48, -17.2, 21.2, -18, 14)
PARALLEL = astra.create_proj_geom("parallel", 0.9, 64, TURN / 2)
FAN = astra.create_proj_geom("fanflat", 1.3, 64, TURN, 70, 35)
RADII = np.hypot(*np.ogrid[-17:23, -26:22])
DISC = 2.0 * (RADII < 12)


def configure(name, scan=PARALLEL, **options):
    kind = "cuda" if "CUDA" in name else "line_fanflat" if "fan" in scan["type"] else "linear"
    projector = astra.create_projector(kind, scan, VOLUME)
    return astra.astra_dict(name) | {
        "ProjectorId": projector,
        "ProjectionDataId": astra.create_sino(DISC, projector, returnData=False),
        "ReconstructionDataId": astra.data2d.create("-vol", VOLUME, name == "EM_CUDA"),
        "option": options,
    }


def result(config, *runs):
    algorithm = astra.algorithm.create(config)
    for iterations in runs:
        astra.algorithm.run(algorithm, iterations)
    return astra.data2d.get(config["ReconstructionDataId"])


def is_disc(image):
    inside, outside = image[RADII < 9], image[(RADII > 14) & (RADII < 17)]
    return abs(inside.mean() - 2) < 0.04 and inside.std() < 0.1 and abs(outside.mean()) < 0.04


ITERATIONS = {"FBP_CUDA": 1, "SIRT_CUDA": 60, "SART_CUDA": 180, "CGLS_CUDA": 12, "EM_CUDA": 40}


@pytest.mark.parametrize("scan", [PARALLEL, FAN, astra.geom_postalignment(FAN, 1.4)])
@pytest.mark.parametrize("name", ITERATIONS)
def test_cuda_names_recover_a_disc(name, scan):
    config = configure(name, scan, GPUindex=0)
    del config["ProjectorId"]
    assert is_disc(result(config, ITERATIONS[name]))


@pytest.mark.parametrize("option", ["DetectorSuperSampling", "PixelSuperSampling"])
@pytest.mark.parametrize("name", list(ITERATIONS)[1:])
def test_supersampling_has_an_effect_and_keeps_the_scale(name, option):
    plain, fine = (result(configure(name, FAN, **{option: k}), ITERATIONS[name]) for k in (1, 2))
    assert is_disc(fine)
    assert np.abs(fine - plain).max() > 1e-3


def test_fbp_beyond_what_astras_cpu_takes():
    short = FAN | {"ProjectionAngles": TURN * 0.66}
    for scan in (astra.geom_postalignment(PARALLEL, 2.3), FAN, short):
        assert is_disc(result(configure("FBP", scan), 1))
    assert is_disc(result(configure("FBP_CUDA", short, ShortScan=True, PixelSuperSampling=2), 1))
    assert not is_disc(result(configure("FBP_CUDA", short), 1))


def test_cuda_warns_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result(configure("SIRT_CUDA"), 1)
        result(configure("BP_CUDA"), 1)
    assert [("CPU" in str(w.message), w.filename) for w in caught] == [(True, __file__)]


def test_cuda_cgls_starts_from_the_image_and_reports_its_residual():
    config = configure("CGLS_CUDA")
    algorithm = astra.algorithm.create(config)
    data = astra.data2d.get(config["ProjectionDataId"])
    assert astra.algorithm.get_res_norm(algorithm) == pytest.approx(np.linalg.norm(data))
    astra.algorithm.run(algorithm, 2)
    astra.data2d.store(config["ReconstructionDataId"], DISC)
    astra.algorithm.run(algorithm, 2)
    np.testing.assert_array_equal(astra.data2d.get(config["ReconstructionDataId"]), DISC)


def test_data_and_masks_may_change_between_runs():
    mask = astra.data2d.create("-vol", VOLUME, 1)
    config = configure("SIRT", ReconstructionMaskId=mask)
    algorithm = astra.algorithm.create(config)
    astra.algorithm.run(algorithm, 3)
    astra.data2d.store(mask, DISC)
    astra.data2d.store(config["ReconstructionDataId"], 0)
    astra.algorithm.run(algorithm, 1)
    np.testing.assert_allclose(astra.data2d.get(config["ReconstructionDataId"]), DISC, atol=1e-4)
    astra.data2d.delete(mask)
    with pytest.raises(AstraError, match=str(mask)):
        astra.algorithm.run(algorithm)


@pytest.mark.parametrize("name", ["SIRT", "SART", "ART", "CGLS", "BP"])
def test_nan_is_reported_unless_masked(name):
    mask = astra.data2d.create("-sino", PARALLEL, 1)
    config = configure(name, SinogramMaskId=mask)
    astra.data2d.get_shared(config["ProjectionDataId"])[0, 30] = np.nan
    with pytest.warns(UserWarning, match="NaN"):
        result(config, 40)
    astra.data2d.get_shared(mask)[0, 30] = 0
    astra.data2d.store(config["ReconstructionDataId"], 0)
    assert np.isfinite(result(config, 40)).all()


def test_unused_options_are_named():
    with pytest.warns(UserWarning, match="CGLS: unused configuration options: Extra, Relaxation"):
        astra.algorithm.create(configure("CGLS", Relaxation=0.5) | {"Extra": 1})


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("cyl_cone_vec", lambda: astra.create_proj_geom("cyl_cone_vec", 4, 4, np.ones((1, 13)))),
        ("matlab", lambda: astra.matlab),
        ("distance_driven", lambda: astra.create_projector("distance_driven", PARALLEL, VOLUME)),
        ("SIRT-PLUGIN", lambda: astra.algorithm.create(astra.astra_dict("SIRT-PLUGIN"))),
        (
            "non-square",
            lambda: astra.create_projector("line", PARALLEL, VOLUME | {"GridRowCount": 9}),
        ),
    ],
)
def test_the_rest_of_astra_is_refused_by_name(name, call):
    with pytest.raises(NotImplementedError, match=name):
        call()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("SIRT", {"MinConstraint": "low"}, "MinConstraint must be a number"),
        ("SIRT", {"SinogramMaskId": 7}, "No data2d object has the id 7"),
        ("SART", {"ProjectionOrder": "reverse"}, "ProjectionOrder must be"),
        ("SART", {"ProjectionOrder": "custom"}, "ProjectionOrderList must list"),
        ("SART", {"ProjectionOrder": "custom", "ProjectionOrderList": [90]}, "below 90"),
        ("ART", {"RayOrder": "custom", "RayOrderList": [0, 64]}, "below 90 and 64"),
        ("FBP", {"FilterType": "ramp"}, "not 'ramp'"),
        ("FBP", {"FilterType": "projection"}, "needs FilterSinogramId"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(AstraError, match=message):
        astra.algorithm.create(configure(name, **options))


def test_data_must_fit_the_projector():
    config = configure("SIRT")
    for geometry, message in [((40, 40), "shape"), ((40, 48), "window")]:
        image = astra.data2d.create("-vol", astra.create_vol_geom(geometry))
        with pytest.raises(AstraError, match=message):
            astra.algorithm.create(config | {"ReconstructionDataId": image})
    with pytest.raises(AstraError, match="does not suit"):
        astra.create_projector("line", FAN, VOLUME)
    with pytest.raises(ValueError, match="dimensions"):
        astra.create_sino(DISC.T, config["ProjectorId"])


def test_copies_and_links():
    array = DISC.astype(np.float32)
    copied, linked = (
        make("-vol", VOLUME, array) for make in (astra.data2d.create, astra.data2d.link)
    )
    astra.data2d.store(linked, 3)
    astra.data2d.get(copied)[:] = 5
    assert (array == 3).all()
    np.testing.assert_array_equal(astra.data2d.get(copied), DISC)
    for unfit in (DISC, np.asfortranarray(array)):
        with pytest.raises(ValueError, match="Linked data"):
            astra.data2d.link("-vol", VOLUME, unfit)


def test_geometry_is_frozen_when_an_object_is_made():
    scan = astra.geom_2vec(PARALLEL)
    data = astra.data2d.create("-sino", scan)
    scan["Vectors"][:] = 0
    assert astra.data2d.get_geometry(data)["Vectors"].any()
    astra.data2d.change_geometry(data, FAN)
    assert astra.data2d.get_geometry(data)["type"] == "fanflat"


def test_one_call_helpers_leave_only_their_result(capsys):
    projector = astra.create_projector("linear", PARALLEL, VOLUME)
    number, data = astra.create_sino(DISC, projector)
    astra.OpTomo(projector).reconstruct("SIRT", data)
    with pytest.raises(AstraError):
        astra.create_reconstruction("FBP", projector, data, filterType="unknown")
    astra.data2d.info()
    astra.algorithm.info()
    rows = [line for line in capsys.readouterr().out.splitlines() if "\t" in line]
    assert rows == [f"{number} \tv     64x90 sinogram data"]


def test_delete_takes_any_kind():
    matrix = astra.matrix.create(sparse.eye_array(3))
    astra.matrix.store(matrix, 2 * sparse.eye_array(3))
    assert astra.matrix.get(matrix).sum() == 6
    data = astra.data2d.create("-vol", VOLUME)
    astra.astra.delete([matrix, data, data])
    for getter, number in ((astra.matrix.get, matrix), (astra.data2d.get, data)):
        with pytest.raises(AstraError):
            getter(number)


def test_experimental_calls_write_into_arrays():
    projector = astra.create_projector("strip", PARALLEL, VOLUME)
    expected = astra.create_sino(DISC, projector)[1]
    image, data = DISC.astype(np.float32), np.ones_like(expected)
    astra.experimental.direct_FP2D(projector, image, data)
    np.testing.assert_array_equal(data, expected)
    astra.experimental.direct_FPBP2D(projector, image, data, "BP")
    np.testing.assert_array_equal(image, astra.create_backprojection(data, projector)[1])
    with pytest.raises(ValueError, match="array of floats"):
        astra.experimental.direct_BP2D(projector, image.astype(int), data)
