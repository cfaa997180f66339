"""fastel.compat.skimage against scikit-image itself."""

import inspect
import warnings

import numpy as np
import pytest

from fastel.compat import skimage as ours

peer = pytest.importorskip("skimage.transform")

# Multiples of 30 and 45 degrees put pixels on ties and on the ends of the detector.
ANGLES = {
    "paired": np.linspace(0, 180, 12, endpoint=False),
    "any": np.random.default_rng(0).uniform(-400, 400, 12),
    "repeated": [0, 90, 180, 270, 360, -90, 30, 30, 210, 45, 135, 1],
    "single precision": np.linspace(3, 170, 12, dtype=np.float32),
    "bytes": np.arange(0, 180, 15, dtype=np.uint8),
}


def outcome(function, args, options):
    args = [a.copy() if isinstance(a, np.ndarray) else a for a in args]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **options)
    return result, [(w.category, str(w.message)) for w in caught], args


def agree(name, *args, **options):
    (mine, my_warnings, my_args), (theirs, their_warnings, their_args) = (
        outcome(getattr(module, name), args, options) for module in (ours, peer)
    )
    assert my_warnings == their_warnings
    assert (mine.dtype, mine.shape) == (theirs.dtype, theirs.shape)
    assert mine.flags.c_contiguous
    tolerance = 1e-11 if theirs.dtype == np.float64 else 3e-5
    scale = np.abs(np.nan_to_num(theirs)).max(initial=0)
    for a, b in zip([mine, *my_args], [theirs, *their_args], strict=True):
        if isinstance(b, np.ndarray):
            np.testing.assert_allclose(a * 1.0, b * 1.0, rtol=0, atol=tolerance * scale)


def noise(shape, dtype=np.float64):
    rng = np.random.default_rng(shape)
    if np.dtype(dtype).kind in "iu":
        limits = np.iinfo(dtype)
        return rng.integers(limits.min, limits.max, shape, dtype, endpoint=True)
    return (rng.random(shape) * (rng.random(shape) > 0.2)).astype(dtype)


@pytest.mark.parametrize("name", ["radon", "iradon", "iradon_sart"])
def test_signatures_match(name):
    def described(module):
        parameters = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in parameters]

    assert described(ours) == described(peer)


@pytest.mark.parametrize("angles", ANGLES)
@pytest.mark.parametrize("circle", [True, False])
def test_radon(circle, angles):
    for shape in [(2, 2), (3, 2), (16, 16), (33, 33), (20, 31), (31, 20), (21, 34), (9, 5)]:
        agree("radon", noise(shape), ANGLES[angles], circle)


@pytest.mark.parametrize("circle", [True, False])
def test_radon_of_single_pixels(circle):
    for shape in [(6, 6), (5, 8), (6, 9)]:
        for image in np.eye(np.prod(shape)):
            agree("radon", image.reshape(shape), [0, 45, 100, 200], circle)


@pytest.mark.parametrize("preserve_range", [True, False])
@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", "i4", "i8", "u8", "f2", "f4", ">f4"])
def test_pixel_types(dtype, preserve_range):
    data = noise((14, 12), dtype)
    agree("iradon", data, preserve_range=preserve_range)
    if dtype != ">f4":
        agree("radon", data, ANGLES["any"], preserve_range=preserve_range)


def test_defaults_and_strided_input():
    image = noise((40, 40))[::-2, 1::2]
    image.flags.writeable = False
    expected = peer.radon(image, circle=False)
    np.testing.assert_allclose(ours.radon(image, circle=False), expected, atol=1e-12)
    np.testing.assert_allclose(ours.iradon(image), peer.iradon(image), atol=1e-12)
    agree("radon", np.zeros((8, 8)), [])
    agree("radon", np.zeros((8, 8)))


def test_nan_spreads_no_further():
    image = noise((15, 15))
    image[4, 9] = np.nan
    agree("radon", image, [0, 17, 61], False)
    for interpolation in ("linear", "nearest", "cubic"):
        agree("iradon", image, interpolation=interpolation)


@pytest.mark.parametrize("angles", ANGLES)
@pytest.mark.parametrize("interpolation", ["linear", "nearest", "cubic"])
@pytest.mark.parametrize("circle", [True, False])
def test_iradon(circle, interpolation, angles):
    for bins, size in [(4, None), (32, None), (45, None), (20, 61), (21, 40), (47, 8), (9, 1)]:
        agree("iradon", noise((bins, 12)), ANGLES[angles], size, "ramp", interpolation, circle)


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann", None])
@pytest.mark.parametrize("circle", [True, False])
def test_filters(name, circle):
    for bins, size in [(1, 3), (2, None), (3, None), (23, 9), (32, None), (91, None), (30, 70)]:
        agree("iradon", noise((bins, 7)), output_size=size, filter_name=name, circle=circle)


@pytest.mark.parametrize("angles", ANGLES)
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2"])
def test_sart(dtype, angles):
    for size in (2, 4, 5, 32, 41):
        sinogram = noise((size, 12), dtype)
        agree("iradon_sart", sinogram, ANGLES[angles])
        agree("iradon_sart", sinogram, ANGLES[angles], noise((size, size)))


@pytest.mark.parametrize("dtype", [None, np.float32])
@pytest.mark.parametrize("clip", [None, (0.1, 0.6), (0, np.inf)])
def test_sart_options(clip, dtype):
    shifts = np.random.default_rng(1).uniform(-3, 3, 30)
    agree("iradon_sart", noise((37, 30)), None, noise((37, 37)), shifts, clip, 0.4, dtype)


def test_sart_returns_the_image_it_was_given():
    image = np.zeros((8, 8))
    assert ours.iradon_sart(noise((8, 5)), image=image) is image


@pytest.mark.parametrize("dtype", ["f4", "f8", "i8"])
def test_golden_order(dtype):
    for theta in (np.arange(180), np.arange(0, 360, 3), noise((97,)) * 180, [5]):
        theta = np.asarray(theta, dtype)
        expected = list(peer.order_angles_golden_ratio(theta))
        assert list(ours.order_angles_golden_ratio(theta)) == expected


def test_widening_helper():
    for bins in (50, 51):
        expected = peer.radon_transform._sinogram_circle_to_square(noise((bins, 3)))
        np.testing.assert_array_equal(ours._sinogram_circle_to_square(noise((bins, 3))), expected)


@pytest.mark.parametrize(
    ("name", "shape", "options"),
    [
        ("radon", (4, 4, 3), {}),
        ("iradon", (4,), {}),
        ("iradon", (8, 3), {"theta": [0, 1]}),
        ("iradon", (8, 3), {"filter_name": "Ramp"}),
        ("iradon", (8, 3), {"interpolation": "spline"}),
        ("iradon", (8, 3), {"output_size": 4.0}),
        ("iradon", (8, 3), {"output_size": -4}),
        ("iradon_sart", (8,), {}),
        ("iradon_sart", (8, 3), {"theta": [0, 1]}),
        ("iradon_sart", (8, 3), {"image": np.zeros((3, 3))}),
        ("iradon_sart", (8, 3), {"projection_shifts": [0]}),
        ("iradon_sart", (8, 3), {"clip": (0, 1, 2)}),
        ("iradon_sart", (8, 3), {"dtype": int}),
    ],
)
def test_errors_match(name, shape, options):
    with pytest.raises((ValueError, TypeError)) as theirs:
        getattr(peer, name)(np.zeros(shape), **options)
    with pytest.raises(theirs.type) as mine:
        getattr(ours, name)(np.zeros(shape), **options)
    assert str(mine.value) == str(theirs.value)


@pytest.mark.parametrize("function", [ours.radon, ours.iradon, ours.iradon_sart])
def test_nan_angles_are_refused(function):
    with pytest.raises(ValueError, match="theta must be finite"):
        function(np.zeros((8, 2)), [0, np.nan])
