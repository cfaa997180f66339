"""Projectors, held by number."""

from __future__ import annotations

from fastel.compat.astra import _cuda
from fastel.compat.astra._config import Config, Entries
from fastel.compat.astra._cuda import SINGLE, Sampling
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._models import Model, Stored, Supersampled
from fastel.compat.astra._planar import PlanarModel
from fastel.compat.astra._registry import Registry
from fastel.compat.astra._spatial import SpatialModel
from fastel.compat.astra.log import AstraError, NotSupported

# The beams that each type of projector takes.
_TYPES = {
    **dict.fromkeys(("line", "linear", "strip"), ("parallel",)),
    **dict.fromkeys(("line_fanflat", "strip_fanflat"), ("fanflat",)),
    "cuda": ("parallel", "fanflat"),
    "cuda3d": ("parallel3d", "cone"),
    "sparse_matrix": ("sparse_matrix",),
}
# Each of these asks for a back-projection that is nearer the transpose, and fastel's is exact.
_KERNELS_3D = ("default", "2d_weighting", "matched_bp")


def make_model(kind: str, scan: Scan, volume: Volume, sampling: Sampling = SINGLE) -> Model:
    """The model of a type of projector."""
    if scan.kind.removesuffix("_vec") not in _TYPES[kind]:
        raise AstraError(f"The projector type {kind!r} does not suit a {scan.kind!r} geometry")
    if len(scan.shape) != len(volume.shape):
        raise AstraError(f"A {scan.kind!r} geometry needs a {len(scan.shape)}D volume geometry")
    if kind == "sparse_matrix":
        (stored := Stored(kind, scan, volume)).matrix()
        return stored
    plain = SpatialModel if kind == "cuda3d" else PlanarModel
    if sampling == SINGLE:
        return plain(kind, scan, volume)
    return Supersampled(plain, kind, scan, volume, sampling)


def cuda_model(scan: Scan, volume: Volume, sampling: Sampling, known: Model | None) -> Model:
    """The model of a CUDA call, in which the data's geometry counts and not the projector's."""
    kind = "cuda3d" if len(volume.shape) == 3 else "cuda"
    wanted = kind, sampling, scan, volume
    if known is not None and (known.kind, known.sampling, known.scan, known.volume) == wanted:
        return known
    return make_model(kind, scan, volume, sampling)


def read_model(entries: Entries) -> Model:
    """The model that a projector's configuration describes."""
    config = Config("the projector", entries)
    kind = str(config.field("type"))
    if kind not in _TYPES:
        raise NotSupported(f"The projector type {kind!r}", f"use one of {', '.join(_TYPES)}")
    scan = Scan.read(config.field("ProjectionGeometry"))
    volume = Volume.read(config.field("VolumeGeometry"))
    if kind == "cuda3d":
        config.options.pop("DensityWeighting", None)  # a transpose has it anyway
        if (kernel := config.fields.pop("ProjectionKernel", "default")) not in _KERNELS_3D:
            raise NotSupported(f"The ProjectionKernel {kernel!r}")
    sampling = _cuda.read_sampling(config) if kind.startswith("cuda") else SINGLE
    config.report_unused()
    return make_model(kind, scan, volume, sampling)


class Projectors(Registry[Model]):
    """The functions that ``projector`` and ``projector3d`` share."""

    def create(self, config: Entries) -> int:
        """Make a projector from ``type``, ``ProjectionGeometry`` and ``VolumeGeometry``."""
        model = read_model(config)
        if self is not PROJECTORS[ndim := len(model.volume.shape)]:
            raise AstraError(f"{model.kind!r} is a {ndim}D projector, and no {self.kind} object")
        if model.cuda:
            _cuda.warn_once()
        return self.add(model)

    def projection_geometry(self, i: int) -> Entries:
        """A projector's projection geometry."""
        return self[i].scan.as_dict()

    def volume_geometry(self, i: int) -> Entries:
        """A projector's volume geometry."""
        return self[i].volume.as_dict()

    def is_cuda(self, i: int) -> bool:
        """Whether the projector was made with the type ``"cuda"`` or ``"cuda3d"``."""
        return self[i].cuda


PROJECTORS = {ndim: Projectors(f"projector{ndim}d") for ndim in (2, 3)}
