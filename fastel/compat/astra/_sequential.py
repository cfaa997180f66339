"""Algorithms whose iteration is one view or one ray."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._projectors.planar.direct import Step
from fastel.compat.astra._config import Config
from fastel.compat.astra._method import Method, masked
from fastel.compat.astra._planar import PlanarModel
from fastel.compat.astra._projectors import make_model
from fastel.compat.astra._rows import art_rays, sart_views

_WEIGHTS_AT_ONCE = 2**16  # so that a list of weights stays in cache
# ASTRA's SART is seen to leave a pixel alone if its weight times its ray's length is below this.
_LEAST = 1e-3


class _Sequential(Method):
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
        work, step = masked(image, self.free), Step(self.relaxation, _LEAST, self.low, self.high)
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
