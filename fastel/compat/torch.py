"""Projection as a differentiable PyTorch layer. It needs ``torch``, which fastel does not."""

from __future__ import annotations

import math
from typing import Protocol

import torch

from fastel import _checks
from fastel._projectors import Linear, System, system_of

__all__ = ["Projection"]


class Projection(torch.nn.Module):
    """A projector, or any other of fastel's operators, on tensors with any leading batch axes.

    Gradients of every order are exact, as the adjoint is. The work is done on the CPU, in the
    operator's precision; the result has the input's type and device.

    Parameters
    ----------
    A : Projector, SpectProjector or Operator
        The linear map.

    Examples
    --------
    >>> import torch, fastel, fastel.compat.torch
    >>> layer = fastel.compat.torch.Projection(fastel.Projector(fastel.ParallelBeam([0, 1], 8)))
    >>> images = torch.ones(5, 1, 8, 8, requires_grad=True)
    >>> layer(images).sum().backward()
    >>> tuple(images.grad.shape)
    (5, 1, 8, 8)
    """

    def __init__(self, A: Linear) -> None:
        if not isinstance(A, Linear):
            raise TypeError(
                f"A must be a Projector, a SpectProjector or an Operator, not {type(A).__name__}"
            )
        super().__init__()
        self._system = system_of(A)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        """From ``(..., *A.image_shape)`` to ``(..., *A.sinogram_shape)``."""
        _check("image", image, self._system.image_shape)
        return _Apply.apply(image, self._system, False)

    def adjoint(self, sinogram: torch.Tensor) -> torch.Tensor:
        """The transpose of `forward`."""
        _check("sinogram", sinogram, self._system.data_shape)
        return _Apply.apply(sinogram, self._system, True)


def _check(name: str, tensor: torch.Tensor, shape: tuple[int, ...]) -> None:
    if not (isinstance(tensor, torch.Tensor) and tensor.is_floating_point()):
        found = getattr(tensor, "dtype", None) if torch.is_tensor(tensor) else type(tensor).__name__
        raise TypeError(f"{name} must be a tensor of floats, not {found}")
    if tensor.shape[-len(shape) :] != shape:
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, which must end in {shape}")


class _Context(Protocol):
    system: System
    transposed: bool


class _Apply(torch.autograd.Function):
    """A system or its transpose, each of which is the other's gradient."""

    @staticmethod
    def forward(tensor: torch.Tensor, A: System, transposed: bool) -> torch.Tensor:
        given, made = (A.data_shape, A.image_shape) if transposed else (A.image_shape, A.data_shape)
        apply, batch = A.adjoint if transposed else A.forward, tensor.shape[: -len(given)]
        if not math.prod(batch):
            return tensor.new_zeros((*batch, *made))
        values = tensor.to("cpu", getattr(torch, A.dtype.name)).numpy(force=True)
        stacks = values.reshape(math.prod(batch) if A.whole else 1, -1, *given[-2:])
        results = [torch.from_numpy(apply(_checks.native(stack, A.dtype))) for stack in stacks]
        return torch.stack(results).reshape(*batch, *made).to(tensor, copy=True)

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[object, System, bool], output: object) -> None:
        _, ctx.system, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: _Context, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return _Apply.apply(gradient, ctx.system, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: _Context, tangent: torch.Tensor, *_: None) -> torch.Tensor:
        return _Apply.apply(tangent, ctx.system, ctx.transposed)

    @staticmethod
    def vmap(
        _: object, axes: tuple[int, ...], tensor: torch.Tensor, A: System, transposed: bool
    ) -> tuple[torch.Tensor, int]:
        return _Apply.apply(tensor.movedim(axes[0], 0), A, transposed), 0
