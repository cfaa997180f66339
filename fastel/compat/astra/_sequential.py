"""Algorithms whose iteration is one view or one ray."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel.compat.astra._config import Config
from fastel.compat.astra._method import Method, masked
from fastel.compat.astra._rows import SartImage, art_rays, sart_view

_RAYS_AT_ONCE = 128


class _Sequential(Method):
    """Remembers its place in the order from run to run."""

    def configure(self, config: Config) -> None:
        self.read_bounds(config)
        self.done = 0

    def flags(self) -> tuple[Array, Array]:
        """The masks of pixels, flat, and of rays."""
        free = np.ones(self.system.volume.shape, bool) if self.free is None else self.free
        active = np.ones(self.system.scan.shape, bool) if self.active is None else self.active
        return free.reshape(-1), active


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
        views = self.system.scan.shape[0]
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
        free, active = self.flags()
        views = [self.order[(self.done + k) % len(self.order)] for k in range(iterations)]
        self.done += len(views)
        if self.system.sampling != (1, 1):
            for view in views:
                self._supersampled_step(view, sinogram[view], active[view], image)
                self.clip(image)
            return
        work, bins = SartImage(image, free), sinogram.shape[1]
        settings = self.relaxation, self.low, self.high
        for view in views:
            rows = self.system.rows(slice(view * bins, (view + 1) * bins))
            sart_view(*rows, sinogram[view], active[view], *settings, work.state)
        image[...] = work.values().reshape(image.shape)

    def _supersampled_step(self, view: int, measured: Array, active: Array, image: Array) -> None:
        """Supersampling makes the two directions differ, so there are no rows to use."""
        system = self.system.single_view(view)
        lengths = system.forward(masked(np.ones_like(image), self.free))
        usable = active & (lengths > 1e-6)
        residual = measured - system.forward(masked(image, self.free))
        update = system.adjoint(np.divide(residual, lengths, out=0 * lengths, where=usable))
        coverage = system.adjoint(active[None])
        seen = masked(coverage, self.free) > 1e-6
        image[seen] += self.relaxation * update[seen] / coverage[seen]


class Art(_Sequential):
    """ART."""

    def configure(self, config: Config) -> None:
        super().configure(config)
        former = "Relaxation" not in config.options
        self.relaxation = config.number("Lambda" if former else "Relaxation", 1.0)
        views, bins = self.system.scan.shape
        order = config.options.pop("RayOrder", "sequential")
        if order == "sequential":
            self.order = np.arange(views * bins)
        elif order == "custom":
            self.order = _order_list(config, "RayOrderList", (views, bins)) @ (bins, 1)
        else:
            raise config.error(f"RayOrder must be 'sequential' or 'custom', not {order!r}")

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        free, active = self.flags()
        settings = self.relaxation, self.low, self.high
        goal = self.done + iterations
        while self.done < goal:
            rays = self.order[self.done % len(self.order) :][: min(goal - self.done, _RAYS_AT_ONCE)]
            self.done += len(rays)
            rays = rays[active.flat[rays]]
            art_rays(
                *self.system.rows(rays), sinogram.flat[rays], free, *settings, image.reshape(-1)
            )
