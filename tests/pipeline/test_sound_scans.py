"""Random sound scans of awkward objects: the automatic steps neither harm nor blame them.

FASTEL_SOUND_SCANS=162 draws the whole suite; give pytest ``-s`` to see the counts. The objects of
`FRESH` were written after the rules were fixed, and are counted apart.
"""

import functools
import os
import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import fastel

SCANS = int(os.environ.get("FASTEL_SOUND_SCANS", "6"))

# An object is its attenuation at (x, y, z), in units of half the detector's width.


def rod(x, y, a, b, radius):
    return np.hypot(x - a, y - b) < radius


def turned(x, y, angle):
    return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)


def near_axis(x, y, rng):
    a, b = rng.normal(0, 1, 2) * rng.choice([0, 0.01, 0.05])
    return x - a, y - b


def tubes(x, y, z, rng):
    radius = np.hypot(*near_axis(x, y, rng))
    walls = rng.uniform([0.05, 0.01, 0.5], [0.8, 0.04, 3], (rng.integers(2, 7), 3))
    return sum(value * (abs(radius - at) < half) for at, half, value in walls) + 0 * z


def wound_cell(x, y, z, rng):
    x, y = near_axis(x, y, rng)
    radius, pitch = np.hypot(x, y), rng.uniform(0.08, 0.2)
    layers = np.sin(2 * np.pi * radius / pitch + np.arctan2(y, x)) > 0
    return (0.4 + 1.2 * layers) * (abs(radius - 0.42) < 0.33) + 3 * (abs(radius - 0.77) < 0.02)


def wires(x, y, z, rng):
    places = rng.normal(0, 1, (rng.integers(1, 6), 2)) * rng.choice([0.04, 0.2])
    lean = rng.uniform(-0.15, 0.15)
    metal = sum(rod(x, y, a + lean * z, b, rng.uniform(0.015, 0.04)) for a, b in places)
    return 15 * metal + rng.choice([0, 0.4]) * rod(x, y, 0.03, 0, 0.75)


def plate(x, y, z, rng):
    u, v = turned(x, y, rng.choice([0, rng.uniform(0, np.pi)]))
    return rng.uniform(1, 6) * (abs(u) < 0.75) * (abs(v - 0.05) < rng.uniform(0.02, 0.08))


def board(x, y, z, rng):
    u, v = turned(x, y, rng.uniform(0, np.pi))
    image = (abs(u) < 0.8) * (abs(v) < 0.05) * (0.8 + 4 * (abs(v) > 0.035))
    for at, half, height in rng.uniform([-0.65, 0.03, -0.1], [0.65, 0.1, 0.1], (5, 3)):
        image = image + 3 * (abs(u - at) < half) * (abs(v - 0.09) < 0.04) * (abs(z - height) < 0.15)
    return image


def pins(x, y, z, rng):
    places = rng.uniform([-0.4, -0.4, 0.04], [0.4, 0.4, 0.08], (rng.integers(2, 5), 3))
    metal = sum(rod(x, y, *place) for place in places) > 0
    return 0.6 * rod(x, y, 0.02, 0, 0.78) + rng.choice([15, 30, 100]) * metal


def screw(x, y, z, rng):
    x, y = near_axis(x, y, rng)
    thread = 0.05 * np.sin(rng.uniform(25, 55) * z + np.arctan2(y, x))
    return 2.5 * (np.hypot(x, y) < rng.uniform(0.2, 0.5) + thread)


def porous(x, y, z, rng, radius):
    image = rod(x, y, *rng.uniform(-0.02, 0.02, 2), radius) + 0.0 * z
    for a, b, size in rng.uniform([-0.7, -0.7, 0.02], [0.7, 0.7, 0.1], (25, 3)):
        image = image * (np.hypot(np.hypot(x - a, y - b), z) > size)
    return image


def filling(x, y, z, rng):
    return porous(x, y, z, rng, rng.uniform(0.92, 1))


def leaving(x, y, z, rng):
    return 0.7 * porous(x, y, z, rng, rng.uniform(1.05, 1.45))


KNOWN = [tubes, wound_cell, wires, plate, board, pins, screw, filling, leaving]


def coaxial_cable(x, y, z, rng):
    x, y = near_axis(x, y, rng)
    radius, size = np.hypot(x, y), rng.uniform(0.35, 0.75)
    braid = (abs(radius - 0.8 * size) < 0.025) * (np.cos(16 * np.arctan2(y, x) + 20 * z) > -0.3)
    return 0.5 * (radius < size) + 5 * braid + 6 * (radius < 0.15 * size)


def tree_rings(x, y, z, rng):
    x, y = near_axis(x, y, rng)
    radius = np.hypot(x, y * rng.uniform(1, 1.08))
    return (radius < 0.8) * (0.6 + radius**0.8 * rng.uniform(6, 12) % 1) + 0 * z


def flat_winding(x, y, z, rng):
    u, v = turned(x, y, rng.uniform(0, np.pi))
    away = np.hypot(np.maximum(abs(u) - 0.4, 0), v)
    return (away < 0.36) * (0.5 + 1.5 * (away / rng.uniform(0.08, 0.13) % 1 < 0.4)) + 0 * z


def spring(x, y, z, rng):
    turn, radius = rng.uniform(8, 20) * z + rng.uniform(0, 6), rng.uniform(0.1, 0.5)
    coil = rod(x, y, radius * np.cos(turn), radius * np.sin(turn), 0.07)
    return 10 * coil + 1.0 * (abs(np.hypot(x, y) - 0.7) < 0.04)


def cracked_block(x, y, z, rng):
    u, v = turned(x, y, rng.uniform(0, np.pi))
    image = 1.5 * (abs(u) < 0.55) * (abs(v) < 0.5) + 0 * z
    for angle, at in rng.uniform([0, -0.3], [np.pi, 0.3], (3, 2)):
        image = image * (abs(turned(x, y, angle)[0] - at) > 0.012)
    return image


def heat_sink(x, y, z, rng):
    u, v = turned(x, y, rng.choice([0, rng.uniform(0, np.pi)]))
    fins = (u / rng.uniform(0.12, 0.2) % 1 < 0.35) | (v < -0.3)
    return 2.5 * fins * (abs(u) < 0.6) * (abs(v) < 0.45) + 0 * z


def bearing(x, y, z, rng):
    x, y = near_axis(x, y, rng)
    radius, turns = np.hypot(x, y), np.arange(7) * 2 * np.pi / 7
    balls = sum(
        np.hypot(np.hypot(x - 0.5 * np.cos(a), y - 0.5 * np.sin(a)), z) < 0.13 for a in turns
    )
    return rng.uniform(2, 9) * (balls + (abs(abs(radius - 0.5) - 0.19) < 0.05))


def nut(x, y, z, rng):
    x, y = near_axis(x, y, rng)
    flats = np.max([abs(turned(x, y, k * np.pi / 3)[0]) for k in range(3)], axis=0)
    bore = 0.35 + 0.05 * np.sin(40 * z + np.arctan2(y, x))
    return rng.uniform(1, 4) * (flats < rng.uniform(0.55, 0.8)) * (np.hypot(x, y) > bore)


def grains_in_a_pipe(x, y, z, rng):
    radius, wall = np.hypot(x, y), rng.uniform(0.9, 1.2)
    grains = rng.uniform([-0.6, -0.6, -0.1, 0.06], [0.6, 0.6, 0.1, 0.14], (30, 4))
    packed = sum(np.hypot(np.hypot(x - a, y - b), z - c) < size for a, b, c, size in grains) > 0
    return 1.2 * packed + 0.2 * (radius < wall) + 0.8 * (abs(radius - wall) < 0.04)


FRESH = [
    coaxial_cable, tree_rings, flat_winding, spring, cracked_block, heat_sink, bearing, nut,
    grains_in_a_pipe,
]  # fmt: skip

ARCS = {  # the views, and the degrees that they cover beyond any fan
    "full": (160, 360),
    "short": (120, 180),
    "few views": (30, 180),
    "limited": (70, 130),
}
SPECTRUM = (0.3, 1.5), (0.4, 1), (0.3, 0.6)  # shares of the beam, and their relative attenuation


@dataclass
class Sound:
    """A scan by a perfect detector, from a grid and pixels that are twice as fine."""

    name: str
    path: object
    truth: np.ndarray
    center: float
    options: dict
    fair: tuple  # words of the warnings that are true of it

    @classmethod
    def draw(cls, shape, seed, folder):
        rng = np.random.default_rng([seed, *shape.__name__.encode()])
        arc, cone = rng.choice(list(ARCS)), rng.random() < 0.25
        bins, rows = (64, 8) if cone else (rng.choice([96, 128]), rng.choice([1, 5]))
        views, degrees = ARCS[arc]
        degrees += 20 * (cone and degrees == 180)
        angles = np.deg2rad(np.arange(views) * degrees / views + rng.choice([0, -degrees / 2]))
        center, depth = (bins - 1) / 2 + rng.uniform(-2, 2), rows + 4 * cone
        x = (np.arange(3 * bins) - (3 * bins - 1) / 2) / bins
        z = (np.arange(depth) - (depth - 1) / 2)[:, None, None] * 2 / bins
        fine = np.broadcast_to(shape(x, x[:, None], z, rng), (depth, len(x), len(x))) * 2 / bins
        options = {"size": bins, "slices": rows // 2}
        if cone:
            lengths = {"source_origin": 3.0 * bins, "origin_detector": 0.0, "pixel_size": 1.0}
            options = {"size": bins, "cone": True, **lengths}
            beam = fastel.ConeBeam(
                angles, (rows, 2 * bins), 3 * bins, 0, (1, 0.5), 2 * center + 0.5
            )
            A = fastel.Projector(beam, fine.shape, (1, 0.5, 0.5))
        else:
            A = fastel.Projector(
                fastel.ParallelBeam(angles, 2 * bins, 0.5, 2 * center + 0.5), len(x), 0.5
            )
        lines = A.forward(fine.astype("f4")).swapaxes(0, 1)
        hardens = fine.max() * bins > 8 and rng.random() < 0.5
        passed = sum(w * np.exp(-mu * lines) for w, mu in (SPECTRUM if hardens else [(1, 1)]))
        photons = 10 ** rng.uniform(3, 4.7)
        counts = rng.poisson(photons * passed.reshape(views, rows, bins, 2).mean(axis=3))
        flats = rng.poisson(photons, (10, rows, bins))
        np.savez(path := folder / "scan.npz", projections=counts, flats=flats, angles=angles)
        inner = slice(bins // 2, -bins // 2)
        truth = fine[depth // 2, inner, inner].reshape(bins, 2, bins, 2).mean(axis=(1, 3))
        dark = bool((counts == 0).any())
        fair = ("no photons",) * dark + ("metal hardens",) * bool(dark or hardens)
        name = f"{shape.__name__} {seed}, {arc}, {'cone' if cone else 'parallel'}"
        return cls(name, path, truth, center, options, fair)

    def outcome(self, **options):
        """The error of the middle slice within the field of view, and the report."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            done = fastel.reconstruct_scan(self.path, **self.options, **options)
        image = done.image[len(done.image) // 2] if done.image.ndim == 3 else done.image
        x = np.linspace(-1, 1, len(image))
        return np.linalg.norm((image - self.truth)[np.hypot(x, x[:, None]) < 0.95]), done.report

    @functools.cached_property
    def plain_error(self):
        """That with the true axis and no corrections."""
        plain = {"center": self.center, "roll": 0, "stripes": 0, "no_air": True, "no_zingers": True}
        plain |= {"views": ":", "axes": "views,rows,columns"}
        plain |= {"center_row": 3.5, "rotation": "given"} if "cone" in self.options else {}
        return self.outcome(**plain)[0]

    def faults(self, **options):
        """What the defaults did wrong."""
        try:
            error, report = self.outcome(**options)
        except ValueError as refusal:
            return [f"refused: {refusal}"]
        ratio, off = error / self.plain_error, report.measured["center"] - self.center
        return [
            *[f"{ratio:.2f} times the error, with the axis off by {off:.2f}"] * bool(ratio > 1.1),
            *(line for line in report.mended if line.startswith("left out")),
            *(line for line in report.doubted if not any(word in line for word in self.fair)),
        ]


@pytest.mark.parametrize("shapes", [KNOWN, FRESH], ids=["known", "fresh"])
def test_corrections_neither_harm_nor_blame_sound_scans(shapes, tmp_path):
    """A scan that fails is tried again with its axis given, as some scans cannot show that."""
    count, failed, harmed = SCANS // 2, 0, 0
    for seed, at in (divmod(number, len(shapes)) for number in range(count)):
        scan = Sound.draw(shapes[at], seed, tmp_path)
        if faults := scan.faults():
            left = scan.faults(center=scan.center)
            failed, harmed = failed + 1, harmed + bool(left)
            print(f"\n{scan.name}: {faults}; with the axis given: {left}")
    print(f"\nof {count} scans {failed} fail, and {harmed} with the axis given")
    assert harmed <= np.ceil(0.02 * count)
