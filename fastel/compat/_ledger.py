"""When ``fastel run`` takes a call from an installed library: once starting cannot make it lose.

Times are estimated from the calls' sizes, in seconds of one reference core, so a script takes the
same course in every run. Nothing here imports NumPy or Numba, which is the very cost to be spared.
"""

from __future__ import annotations

import collections
import functools
import sys

from fastel._runtime import folder
from fastel.compat import _loops, _usage

TOO_SHORT = "too little work to pay for starting fastel"

_IMPORT, _LOAD = 0.45, 0.03  # Numba; and one kind of call's kernels, from the cache
_SAVED = 0.8  # of the library's time, at least
_UNNOTICED, _UNNOTICED_SHARE = 0.15, 0.1  # what a script may lose, should it end right then
_SHARE_TO_COMPILE = 0.6  # the same for compiling, since every later script gains by it

_started: set[str] = set()
_spent: dict[str, float] = collections.defaultdict(float)
_ahead: dict[str, dict[object, tuple[int, float]]] = collections.defaultdict(dict)
"""By kind and place in the script: the calls that its loops will still make, and their time."""
_is_compiled = functools.cache(folder.is_marked)


def takes(kind: str, seconds: float, compiling: float) -> bool:
    """Whether fastel should make a call that would take the library so many ``seconds``.

    Calls of one ``kind`` share their kernels, which would take the time ``compiling``.
    """
    if not _usage.thrifty or kind in _started:
        return True
    own, (place, frames) = _ahead[kind], _loops.callers()
    turns = own.pop(place, (0, 0.0))[0] or _loops.turns(frames)
    if turns > 1:
        own[place] = turns - 1, (turns - 1) * seconds
    price = _LOAD + _IMPORT * ("fastel._runtime.jit" not in sys.modules)
    # Of copies, as other threads may add to them.
    ahead = seconds + sum([time for one in [*_ahead.values()] for _, time in [*one.values()]])
    allowed = max(_UNNOTICED, _UNNOTICED_SHARE * (sum(_spent.values()) + ahead))
    if price - _SAVED * ahead <= allowed:
        if _is_compiled(kind):
            return True
        ahead = seconds + sum([time for _, time in [*own.values()]])
        if price + compiling - _SAVED * ahead <= _SHARE_TO_COMPILE * (_spent[kind] + ahead):
            return True
        if _spent[kind] + ahead > _IMPORT:
            _usage.note("after `fastel compile`, a job of this size would gain too")
    _spent[kind] += seconds
    return False


def served(kind: str) -> None:
    """Note that a kind of call has been made, so that its kernels are loaded and cached."""
    if kind not in _started:
        _started.add(kind)
        _ahead.pop(kind, None)
        folder.mark(kind)
