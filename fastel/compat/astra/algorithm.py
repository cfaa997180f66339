"""Algorithms, held by number."""

from fastel.compat.astra._algorithms import Algorithms
from fastel.compat.astra._store import OWN

_held = Algorithms(OWN)
create, run, get_res_norm = _held.create, _held.run, _held.get_res_norm
delete, clear, info = _held.delete, _held.clear, _held.info
