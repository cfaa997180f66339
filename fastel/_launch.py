"""The machine code that hands a compiled kernel to Numba's parallel loop.

A ``prange`` inside each kernel would make Numba optimise its body three times over, and the first
reconstruction would wait twice as long. So kernels are compiled once, as plain functions of one
worker's share, and a single parallel loop calls them through a pointer.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

WORKER = types.UniTuple(types.intp, 2)
LOOP = (types.intp,) * 3
_WORD = cgutils.intp_t
_TASK = ir.FunctionType(ir.VoidType(), [_WORD] * 3)  # the job's address, the worker, how many


def _call(context: Any, builder: Any, address: Any, kinds: Any, values: Any) -> Any:
    """Call a jitted function that returns nothing; tell whether it raised."""
    shape = context.call_conv.get_function_type(types.none, kinds)
    function = builder.inttoptr(address, shape.as_pointer())
    return context.call_conv.call_function(builder, function, types.none, kinds, values)[0].is_error


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An array without its reference count, on which the workers would otherwise contend."""
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = array.meminfo.type(None)
    return array._getvalue()


@intrinsic
def _run_task(_: Any, task: Any, job: Any, index: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.call(builder.inttoptr(args[0], _TASK.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.none(*[types.intp] * 4), emit


@intrinsic
def _dispatch(_: Any, kernel: Any, loop: Any, count: Any, arguments: Any) -> Any:
    kinds = tuple(arguments)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(kinds, cgutils.unpack_tuple(builder, args[3]), strict=True)
        values = [args[0], _WORD(0), *(_borrowed(context, builder, *pair) for pair in pairs)]
        job = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, values))

        task = ir.Function(builder.module, _TASK, builder.module.get_unique_name("task"))
        task.linkage = "internal"
        inner = ir.IRBuilder(task.append_basic_block())
        own_job = inner.inttoptr(task.args[0], job.type)
        address, _, *passed = cgutils.unpack_tuple(inner, inner.load(own_job), len(values))
        worker = cgutils.pack_array(inner, task.args[1:])
        with inner.if_then(_call(context, inner, address, (WORKER, *kinds), [worker, *passed])):
            inner.store(_WORD(1), cgutils.gep_inbounds(inner, own_job, 0, 1))
        inner.ret_void()

        handle = builder.ptrtoint(job, _WORD)
        with builder.if_else(builder.icmp_signed(">", args[2], _WORD(1))) as (several, one):
            with several:
                _call(
                    context,
                    builder,
                    args[1],
                    LOOP,
                    [builder.ptrtoint(task, _WORD), handle, args[2]],
                )
            with one:
                builder.call(task, [handle, _WORD(0), _WORD(1)])
        return builder.load(cgutils.gep_inbounds(builder, job, 0, 1))

    return types.intp(types.intp, types.intp, types.intp, arguments), emit


def run_workers(task: int, job: int, count: int) -> None:
    """The parallel loop."""
    for index in prange(count):
        _run_task(task, job, index, count)


def launch(kernel: int, loop: int, count: int, arguments: tuple[Any, ...]) -> int:
    """Run the kernel at an address on ``count`` workers; non-zero if one of them raised."""
    return _dispatch(kernel, loop, count, arguments)
