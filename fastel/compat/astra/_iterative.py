"""The algorithms other than FBP: first those that use all views at once."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._runtime.jit import inline, serial
from fastel.compat.astra._config import Config
from fastel.compat.astra._direct import SartStep
from fastel.compat.astra._method import Algorithm, masked
from fastel.compat.astra._projectors import MatrixModel, PlanarModel, make_model

_TINY = 1e-7  # a sum of unknown scale that is not divided by
_ROUNDING = 2e-6  # in pixels: what rounding leaves on a pixel that no ray meets, or the other way


def _reciprocal(values: Array, least: float) -> Array:
    """One over each value, or zero where it is no larger than ``least``."""
    return np.divide(1, values, out=np.zeros_like(values), where=np.abs(values) > least)


def _squared_norm(values: Array) -> float:
    return float(np.square(values).sum(dtype=np.float64))


class Forward(Algorithm):
    """FP."""

    image_field = "VolumeDataId"
    pixel_mask_option = "VolumeMaskId"

    def input(self, sinogram: Array, image: Array) -> Array:
        return masked(image, self.free)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        sinogram[...] = self.forward(image)


class Backward(Algorithm):
    """BP."""

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        image[...] = self.adjoint(sinogram)


class _Weighted(Algorithm):
    """Keeps the inverse row and column sums from run to run, while the masks stay the same."""

    _masks: list[bytes | None] | None = None

    def weights(self) -> tuple[Array, Array]:
        masks = [None if mask is None else mask.tobytes() for mask in (self.free, self.active)]
        if (stored := isinstance(self.model, MatrixModel)) or masks != self._masks:
            least = _TINY if stored else _ROUNDING * min(self.model.volume.pixel)
            lengths = self.forward(np.ones(self.model.volume.shape, np.float32))
            coverage = self.adjoint(np.ones(self.model.scan.shape, np.float32))
            self._weights = _reciprocal(lengths, least), _reciprocal(coverage, least)
            self._masks = masks
        return self._weights


class Sirt(_Weighted):
    """SIRT."""

    def configure(self, config: Config) -> None:
        self.read_bounds(config)
        self.relaxation = config.number("Relaxation", 1.0)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        by_ray, by_pixel = self.weights()
        by_pixel = by_pixel * self.relaxation
        for _ in range(max(iterations, 1)):  # ASTRA makes one even when asked for none
            residual = sinogram - self.forward(image)
            residual *= by_ray
            update = self.adjoint(residual)
            update *= by_pixel
            image += update
            self.clip(image)


class Em(_Weighted):
    """EM_CUDA, which is MLEM."""

    pixel_mask_option = ray_mask_option = None

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        by_pixel = self.weights()[1]
        for _ in range(iterations):
            image *= by_pixel * self.adjoint(sinogram * _reciprocal(self.forward(image), _TINY))


class Cgls(Algorithm):
    """CGLS. As on ASTRA's CPU, it adds to the starting image, and its bounds hold the gradient."""

    _residual: Array | None = None

    def configure(self, config: Config) -> None:
        if not self.cuda:
            self.read_bounds(config)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        # In 3D, ASTRA's documentation has it start afresh in every run.
        if self._residual is None or self.ndim == 3 or self._was_changed(sinogram, image):
            self._residual = sinogram - self.forward(image) if self.cuda else sinogram.copy()
            self._direction = self.clip(self.adjoint(self._residual))
            self._gamma = _squared_norm(self._direction)
        for _ in range(iterations):
            projected = self.forward(self._direction)
            curvature = _squared_norm(projected)
            if self._gamma == 0 or curvature == 0:
                break  # solved; ASTRA would divide zero by zero
            step = self._gamma / curvature
            image += step * self._direction
            self._residual -= step * projected
            gradient = self.clip(self.adjoint(self._residual))
            before, self._gamma = self._gamma, _squared_norm(gradient)
            self._direction *= self._gamma / before
            self._direction += gradient
        if self.name == "CGLS_CUDA":
            self._left = sinogram.copy(), image.copy()

    def _was_changed(self, sinogram: Array, image: Array) -> bool:
        return self.cuda and not all(map(np.array_equal, self._left, (sinogram, image)))


# The updates of SART and ART on the rows of a CSR matrix.


@inline
def _clip(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    value = low if value < low else value
    return high if value > high else value


@serial
def sart_views(
    weights: Array,
    pixels: Array,
    starts: Array,
    views: Array,
    sinogram: Array,
    active: Array,
    free: Array,
    relaxation: float,
    least: float,
    low: float,
    high: float,
    image: Array,
) -> None:
    """Update the ``free`` pixels of a flat image from the ``active`` rays of one view at a time.

    The rule is that of `Direct.sart`.
    """
    floor, ceiling, bins = np.float32(low), np.float32(high), sinogram.shape[1]
    sums = np.zeros((len(image), 3), np.float32)
    for view in views:
        for ray in range(bins):
            entries = range(starts[view * bins + ray], starts[view * bins + ray + 1])
            length = total = np.float32(0)
            for k in entries:
                if free[pixels[k]]:
                    length += weights[k]
                    total += weights[k] * image[pixels[k]]
            if active[view, ray] and length:
                step = np.float32(relaxation) * (sinogram[view, ray] - total) / length
                for k in entries:
                    sums[pixels[k], 0] += step * weights[k]
                    sums[pixels[k], 1] += weights[k]
                    sums[pixels[k], 2] += length * weights[k]
        for pixel in range(len(image)):
            if free[pixel] and sums[pixel, 2] > least:
                image[pixel] += sums[pixel, 0] / sums[pixel, 1]
            image[pixel] = _clip(image[pixel], floor, ceiling)
            sums[pixel, 0] = sums[pixel, 1] = sums[pixel, 2] = 0


@serial(reorder=True)
def art_rays(
    weights: Array,
    pixels: Array,
    starts: Array,
    measured: Array,
    free: Array,
    relaxation: float,
    low: float,
    high: float,
    image: Array,
) -> None:
    """Update the ``free`` pixels of a flat image from one ray after another."""
    floor, ceiling = np.float32(low), np.float32(high)
    for ray in range(len(measured)):
        norm = total = np.float32(0)
        for k in range(starts[ray], starts[ray + 1]):
            if free[pixels[k]]:
                norm += weights[k] * weights[k]
                total += weights[k] * image[pixels[k]]
        if norm > 0:
            step = np.float32(relaxation) * (measured[ray] - total) / norm
            for k in range(starts[ray], starts[ray + 1]):
                if free[pixels[k]]:
                    image[pixels[k]] = _clip(image[pixels[k]] + step * weights[k], floor, ceiling)


# Algorithms whose iteration is one view or one ray.


_WEIGHTS_AT_ONCE = 2**16  # so that a list of weights stays in cache
# ASTRA's SART is seen to leave a pixel alone if its weight times its ray's length is below this.
_LEAST = 1e-3


class _Sequential(Algorithm):
    """Remembers its place in the order from run to run."""

    order: Array

    def configure(self, config: Config) -> None:
        self.read_bounds(config)
        self.done = 0

    def upcoming(self, iterations: int) -> Array:
        """The next views or rays in the order."""
        self.done += (count := max(iterations, 0))
        return self.order[np.arange(self.done - count, self.done) % len(self.order)]

    def flags(self) -> tuple[Array, Array]:
        """The masks of pixels and of rays."""
        free = np.ones(self.model.volume.shape, bool) if self.free is None else self.free
        active = np.ones(self.model.scan.shape, bool) if self.active is None else self.active
        return free, active


def _order_list(config: Config, name: str, limits: tuple[int, ...]) -> Array:
    """A list of indices, as rows with one column for each limit."""
    values: Array = np.asarray(config.options.pop(name, ()), np.float64).reshape(-1)
    if len(values) and len(values) % len(limits) == 0:
        values = values.reshape(-1, len(limits))
        if ((values >= 0) & (values < limits) & (values % 1 == 0)).all():
            return values.astype(np.intp)
    wanted = "view indices" if len(limits) == 1 else "pairs of a view and a detector index"
    raise config.error(f"{name} must list {wanted}, below {' and '.join(map(str, limits))}")


class Sart(_Sequential):
    """SART."""

    def configure(self, config: Config) -> None:
        super().configure(config)
        self.relaxation = config.number("Relaxation", 1.0)
        views = self.model.scan.shape[0]
        order = config.options.pop("ProjectionOrder", "random" if self.cuda else "sequential")
        if order == "sequential":
            self.order = np.arange(views)
        elif order == "random":
            self.order = np.random.default_rng(0).permutation(views)
        elif order == "custom":
            self.order = _order_list(config, "ProjectionOrderList", (views,))[:, 0]
        else:
            raise config.error(
                f"ProjectionOrder must be 'sequential', 'random' or 'custom', not {order!r}"
            )

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        if not len(views := self.upcoming(iterations)):
            return
        if isinstance(self.model, PlanarModel):
            self._traced(self.model, views, sinogram, image)
        elif self.cuda:
            for view in views:
                self._supersampled(view, sinogram[view], image)
        else:
            csr, (free, active) = self.model.matrix(), self.flags()
            problem = views, sinogram, active, free.reshape(-1), self.relaxation, _LEAST
            sart_views(
                csr.data, csr.indices, csr.indptr, *problem, self.low, self.high, image.reshape(-1)
            )

    def _traced(self, model: PlanarModel, views: Array, sinogram: Array, image: Array) -> None:
        free, active = self.flags()
        work, step = (
            masked(image, self.free),
            SartStep(self.relaxation, _LEAST, self.low, self.high),
        )
        model.direct.sart(views, sinogram, active, free.astype(np.float32), step, work)
        if self.free is not None:
            np.copyto(self.clip(image), work, where=self.free)

    def _supersampled(self, view: int, measured: Array, image: Array) -> None:
        """Supersampling makes the two directions differ, so there are no weights to share."""
        scan, volume = self.model.scan.subset(np.array([view])), self.model.volume
        model = make_model("cuda", scan, volume, self.model.sampling)
        (free, active), least = self.flags(), _LEAST * volume.pixel[0]
        lengths = model.forward(free)
        usable = active[view] & (lengths > least)
        residual = measured - model.forward(masked(image, self.free))
        update = model.adjoint(np.divide(residual, lengths, out=0 * lengths, where=usable))
        coverage = model.adjoint(usable)
        seen = free & (coverage > least)
        image[seen] += self.relaxation * update[seen] / coverage[seen]
        self.clip(image)


class Art(_Sequential):
    """ART."""

    def configure(self, config: Config) -> None:
        super().configure(config)
        former = "Relaxation" not in config.options
        self.relaxation = config.number("Lambda" if former else "Relaxation", 1.0)
        views, bins = self.model.scan.shape
        order = config.options.pop("RayOrder", "sequential")
        if order == "sequential":
            self.order = np.arange(views * bins)
        elif order == "custom":
            self.order = _order_list(config, "RayOrderList", (views, bins)) @ (bins, 1)
        else:
            raise config.error(f"RayOrder must be 'sequential' or 'custom', not {order!r}")

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        free, active = self.flags()
        settings = free.reshape(-1), self.relaxation, self.low, self.high, image.reshape(-1)
        at_once = _WEIGHTS_AT_ONCE // sum(image.shape) + 1
        for done in range(0, iterations, at_once):
            rays = self.upcoming(min(iterations - done, at_once))
            rays = rays[active.flat[rays]]
            art_rays(*self.model.rows(rays), sinogram.flat[rays], *settings)
