"""Random scans with one defect each: it is corrected, or a warning names it.

To draw more and see the counts, set FASTEL_DEFECT_DRAWS and give pytest ``-s``.
"""

import collections
import os
from dataclasses import dataclass, field

import numpy as np
import pytest

import fastel

DRAWS = int(os.environ.get("FASTEL_DEFECT_DRAWS", "2"))


@dataclass
class Trial:
    """A scan before its exposure. A defect changes the fields."""

    bench: object
    rng: np.random.Generator
    discs: list
    degrees: np.ndarray  # as they were
    stated: np.ndarray  # as the file has them
    photons: float
    center: float
    rows: int = 1
    slope: float = 0.0
    shifts: object = 0.0
    passing: object = 1.0  # the share of the beam, by view and bin
    flat_passing: object = 1.0
    dark_light: object = 0.0
    ceiling: float = np.inf
    options: dict = field(default_factory=dict)

    @classmethod
    def draw(cls, bench, seed):
        rng = np.random.default_rng(seed)
        radius, value = rng.uniform(28, 36), rng.uniform(0.008, 0.02)
        discs = [(*rng.uniform(-3, 3, 2), radius, value)]
        for turn in np.arange(4) * np.pi / 2 + rng.uniform(0, 2 * np.pi):
            away = radius * rng.uniform(0.45, 0.6)
            inside = rng.uniform(3, 8), value * rng.choice([-1, 1, 2])
            discs.append((away * np.cos(turn), away * np.sin(turn), *inside))
        views = rng.integers(90, 180)
        degrees = np.arange(views) * rng.choice([180, 180, 360]) / views
        photons = 10 ** rng.uniform(3, 4.5)
        return cls(bench, rng, discs, degrees, degrees.copy(), photons, rng.uniform(-2, 2))

    def some(self, most=0.12):
        """A run of views, or scattered ones."""
        views = len(self.degrees)
        count = self.rng.integers(1, most * views)
        if self.rng.random() < 0.5:
            return self.rng.choice(views, count, replace=False)
        return np.arange(count) + self.rng.integers(views - count + 1)

    def dim(self, share, bins=slice(None)):
        self.passing = np.ones((len(self.degrees), 1, self.bench.bins))
        self.passing[self.some(), :, bins] = share

    def reconstruct(self):
        rng, bins = np.random.default_rng(0), self.bench.bins
        heights = np.arange(self.rows) - (self.rows - 1) / 2
        moves = [self.center + self.shifts + self.slope * height for height in heights]
        wider = np.hypot(1, self.slope)  # a row cuts leaning cylinders at a slant
        discs = np.multiply(self.discs, [wider, wider, wider, 1 / wider])
        integrals = np.stack([self.bench.project(self.degrees, discs, at) for at in moves], 1)
        frame = np.full((6, self.rows, bins), self.photons)
        means = (self.photons * self.passing * np.exp(-integrals), frame * self.flat_passing)
        counts, flats, darks = (
            np.minimum(rng.poisson(mean) + rng.normal(100, 2, mean.shape).round(), self.ceiling)
            for mean in (*means, frame * self.dark_light)
        )
        path = self.bench.save(counts, self.stated, flats, darks)
        return fastel.reconstruct_scan(path, slices=0, strict=True, **self.options).image


def some_frames(trial, value, otherwise):
    frames = np.full((6, 1, trial.bench.bins), otherwise, float)
    frames[trial.rng.choice(6, trial.rng.integers(1, 3), replace=False)] = value
    return frames


def beam_off(trial):
    trial.dim(0)
    return "dark"


def dim_views(trial):
    trial.dim(10 ** trial.rng.uniform(-3, -0.2))
    return "dark"


def views_partly_blocked(trial):
    trial.dim(trial.rng.uniform(0, 0.6), slice(trial.rng.integers(20, 70)))
    return "blocked"


def lit_darks(trial):
    trial.dark_light = some_frames(trial, 10 ** trial.rng.uniform(-1.5, 0), 0)


def flats_without_beam(trial):
    trial.flat_passing = some_frames(trial, trial.rng.uniform(0, 0.5), 1)


def flats_with_the_object(trial):
    trial.flat_passing = some_frames(trial, np.exp(-trial.bench.project([0], trial.discs)), 1)


def saturation(trial):
    trial.ceiling = np.round(100 + trial.photons * trial.rng.uniform(0.6, 1))
    return "saturated"


def tilted_axis(trial):
    trial.rows, trial.slope = 16, trial.rng.choice([-1, 1]) * trial.rng.uniform(0.02, 0.15)
    return "tilted"


def jitter(trial):
    trial.shifts = trial.rng.normal(0, trial.rng.uniform(0.3, 3), len(trial.degrees))
    return "jitter"


def wrong_center(trial):
    off = trial.rng.choice([-1, 1]) * 10 ** trial.rng.uniform(-0.5, 0.8)
    trial.options["center"] = (trial.bench.bins - 1) / 2 + trial.center + off
    return "center seems wrong"


def wrong_turn(trial):
    trial.stated *= 2 if trial.stated.max() < 180 else 0.5
    return "turn is taken for"


def wrong_range(trial):
    trial.stated *= 1 + trial.rng.choice([-1, 1]) * trial.rng.uniform(0.03, 0.3)
    return "angles"


def shuffled_views(trial):
    some = trial.some(1) if trial.rng.random() < 0.5 else trial.some(0.2)
    trial.degrees[some] = trial.rng.permutation(trial.degrees[some])
    return "shuffled"


DEFECTS = [
    beam_off,
    dim_views,
    views_partly_blocked,
    lit_darks,
    flats_without_beam,
    flats_with_the_object,
    saturation,
    tilted_axis,
    jitter,
    wrong_center,
    wrong_turn,
    wrong_range,
    shuffled_views,
]


@pytest.mark.parametrize("seed", range(DRAWS))
def test_each_defect_is_mended_or_named(bench, seed, counts=collections.Counter()):  # noqa: B006
    sound = Trial.draw(bench, seed)
    clean, missed = bench.error(sound.reconstruct(), sound.discs), []  # which must raise no doubt
    for number, defect in enumerate(DEFECTS):
        trial = Trial.draw(bench, seed)
        trial.rng = np.random.default_rng([seed, number])
        name = defect(trial)
        try:
            error = bench.error(trial.reconstruct(), trial.discs) / clean
            outcome, detail = (
                "mended" if error <= 1.25 else "missed",
                f"{error:.2f} times the error",
            )
        except ValueError as doubt:
            outcome, detail = "warned" if name and name in str(doubt) else "missed", str(doubt)
        counts[outcome] += 1
        missed += [f"{defect.__name__}: {detail}"] * (outcome == "missed")
    print(dict(counts))
    assert not missed
