"""When ``fastel run`` takes over from an installed library."""

import collections
import sys
import textwrap

import pytest

from fastel._runtime import folder
from fastel.compat import _ledger, _loops, _takeover, _usage
from fastel.compat.astra._calls import Calls


@pytest.fixture
def ledger(monkeypatch):
    """As at the start of a run, before Numba is imported."""
    monkeypatch.setattr(_usage, "thrifty", True)
    monkeypatch.setattr(_usage, "notes", {})
    monkeypatch.setattr(_ledger, "_spent", collections.defaultdict(float))
    monkeypatch.delitem(sys.modules, "fastel._runtime.jit")
    return _ledger


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("seconds", [0.01, 0.1, 0.3, 1, 3, 10])
def test_a_script_that_ends_right_after_the_switch_keeps_the_bound(
    ledger, monkeypatch, compiled, seconds
):
    monkeypatch.setattr(ledger, "_is_compiled", lambda kind: compiled)
    calls = 1
    while not ledger.takes("some call", seconds, 4.0):
        calls += 1
    theirs, lost = calls * seconds, 0.48 + 4.0 * (not compiled) - 0.8 * seconds
    assert lost <= (max(0.15, 0.1 * theirs) if compiled or theirs < 2 else theirs) + 1e-9
    assert theirs <= 10


@pytest.mark.parametrize(
    ("source", "turns"),
    [
        ("call()", 1),
        ("for _ in range(2, n + 1): call()", 4),
        ("for _ in range(options.count):\n  for _ in enumerate(items): x = 1 + call()", 21),
        ("[call() for _ in range(len(items))]", 3),
        ("def step():\n  for _ in (1, 2): call()\nfor _ in range(n):\n  step()", 10),
        ("for k in range(n):\n  if k == 0:\n    call()", 1),
        ("for k in range(n):\n  call()\n  break", 1),
        ("for _ in iter(items): call()", 1),
        ("for _ in range(items.pop()): call()", 1),
        ("for _ in range(n): pass\nelse: call()", 1),
    ],
)
def test_loops_are_read_and_never_run(tmp_path, source, turns):
    seen, path = [], tmp_path / "script.py"
    path.write_text(source)

    def call():
        seen.append(_loops.turns((lambda: _loops.callers())()[1]))
        return 0

    options = type("Options", (), {"count": 7})
    names = {"call": call, "n": 5, "items": [1, 2, 3], "options": options}
    exec(compile(textwrap.dedent(source), str(path), "exec"), names)
    assert seen[0] == turns


def test_a_mark_holds_only_while_its_kernels_are_there(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "writable", lambda: tmp_path)
    monkeypatch.setattr(folder, "used", {"a.kernel"})
    (tmp_path / "a.kernel").touch()
    assert not folder.is_marked("job")
    folder.mark("job")
    assert folder.is_marked("job") and not folder.is_marked("another")
    (tmp_path / "a.kernel").unlink()
    assert not folder.is_marked("job")


def test_every_direct_call_is_swapped():
    provided = {name for name in vars(Calls) if not name.startswith("_")}
    assert provided == {*_takeover.EXPERIMENTAL, "direct_FP", "direct_BP"}
