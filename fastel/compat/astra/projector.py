"""2D projectors, held by number."""

from fastel.compat.astra import matrix as _matrices
from fastel.compat.astra._calls import Calls
from fastel.compat.astra._data import OWN
from fastel.compat.astra._projectors import PROJECTORS

_held, _calls = PROJECTORS[2], Calls(OWN)
create, delete, clear, info = _held.create, _held.delete, _held.clear, _held.info
projection_geometry, volume_geometry = _held.projection_geometry, _held.volume_geometry
is_cuda, direct_FP, direct_BP = _held.is_cuda, _calls.direct_FP, _calls.direct_BP


def matrix(i: int) -> int:
    """Store a projector's sparse matrix, and return the matrix's id."""
    return _matrices.create(_held[i].matrix())
