"""The kernel cache, and what is kept in one place: Numba's internals and the policy on threads."""

import re
import sys
import types
from pathlib import Path

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fastel
from fastel._runtime import cache, internals, jit
from fastel._runtime.threads import blas_limit

ROOT = Path(fastel.__file__).parent
CONSTANTS = "import numpy as np\nGAIN, OFFSET, TABLE, UNUSED = 2.0, 3.0, np.array([4.0]), 5.0"
KERNEL = """
import constants
from constants import GAIN
from fastel._runtime import simd
from fastel._runtime.jit import inline

run = simd.run_of(12)

@inline(reorder=False)
def helper(x, default=6.0):
    return GAIN * x + default + constants.TABLE[0]

def make(closed):
    def kernel(x):  # a comment
        return helper(x) + constants.OFFSET + closed + 7.0 + simd.lowest(run(x))
    return kernel

kernel = make(8.0)
"""


@pytest.mark.parametrize(
    ("old", "new", "renewed"),
    [
        *((f"{digit}.0", "9.0", True) for digit in "234678"),
        ("GAIN * x", "GAIN / x", True),
        ("reorder=False", "reorder=True", True),
        ("run_of(12)", "run_of(16)", True),
        ("lowest", "highest", True),
        ("5.0", "9.0", False),
        ("# a comment", "# another\n\n", False),
    ],
)
def test_an_edit_renews_a_kernel_if_it_can_reach_it(old, new, renewed, monkeypatch):
    def fingerprint(edit):
        for name, source in (("constants", CONSTANTS), ("kernels", KERNEL)):
            monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
            exec(edit(source), vars(sys.modules[name]))
        return cache.fingerprint(sys.modules["kernels"].kernel, (numba.float64,), {})

    assert (fingerprint(str) != fingerprint(lambda text: text.replace(old, new))) == renewed


def test_any_damage_is_found_before_loading(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path)
    entry = cache.CacheFile("one")
    assert entry.read() is None
    entry.write(b"machine code")
    assert entry.read() == b"machine code"
    (path,) = tmp_path.iterdir()
    sound = path.read_bytes()
    for at in range(len(sound)):
        for damaged in (sound[:at], sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :]):
            path.write_bytes(damaged)
            assert entry.read() is None
    path.with_stem("other").write_bytes(sound)
    assert cache.CacheFile("other").read() is None


def test_the_switch_that_disables_the_jit_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        jit.serial(lambda values: values[0])(np.ones(1))


def test_a_numba_that_lacks_an_internal_is_refused_with_the_versions_that_work(monkeypatch):
    monkeypatch.delattr(numba.core.compiler.CompileResult, "_rebuild")
    with pytest.raises(ImportError, match=r"lacks .*_rebuild.* from 0\.\d+ to 0\.\d+"):
        internals.check()
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    assert f'"numba>={internals.OLDEST}"' in project


def files_with(pattern):
    texts = {path: path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")}
    return {path.relative_to(ROOT).as_posix() for path in texts if re.search(pattern, texts[path])}


def test_numbas_internals_are_used_in_one_file():
    modules = r"numba\.(core|misc|np|cpython|parfors|_[a-z])|from numba import .*\b(core|misc)\b"
    members = r"\.(_cache|_getvalue|overloads|get_overload|call_conv|make_array|targetoptions)\b"
    options = r"\b(_nrt|no_cpython_wrapper|no_cfunc_wrapper)\b"
    assert files_with(f"{modules}|{members}|{options}") == {"_runtime/internals.py"}
    users = files_with(r"(import|from) (numba|llvmlite)\b")
    assert {name.split("/")[0] for name in users} == {"_runtime"}
    for name in users:
        used = re.findall(r"cgutils\.(\w+)", (ROOT / name).read_text(encoding="utf-8"))
        assert set(used) <= set(internals._NEEDED["numba.core.cgutils"].split())


def test_threads_are_set_in_one_file():
    pattern = r"threadpoolctl|set_num_threads|_NUM_THREADS|ThreadPoolExecutor|GOMP_|set_workers"
    assert files_with(pattern) == {"_runtime/threads.py"}


def test_limits_on_blas_may_overlap_in_any_order():
    def counts():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    with threadpool_limits(3, "blas"):
        before, first, second = counts(), blas_limit(1), blas_limit(2)
        first.__enter__()
        second.__enter__()
        assert counts() <= {1}
        first.__exit__(None, None, None)
        assert counts() == {min(count, 2) for count in before}
        second.__exit__(None, None, None)
        with blas_limit(8):
            assert counts() == before
        assert counts() == before
