"""The machine code that hands a compiled kernel to Numba's parallel loop.

A ``prange`` inside each kernel would make Numba optimise its body three times over, and the first
reconstruction would wait twice as long. So kernels are compiled once, as plain functions of one
worker's share, and a single parallel loop calls them through a pointer.

If there are more shares than threads, each thread starts on its own and then claims the next that
is left, so that a slower core does less.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import prange, types
from numba.extending import intrinsic

from fastel._runtime.internals import borrowed, call_address, cgutils

WORKER = types.UniTuple(types.intp, 2)
LOOP = (types.intp,) * 3
LAUNCH = (types.intp,) * 4
_WORD = cgutils.intp_t
_TASK = ir.FunctionType(ir.VoidType(), [_WORD] * 2)  # the job's address, and the first share
_FAILED, _NEXT = 1, 2  # places in a job


@intrinsic
def _run_task(_: Any, task: Any, job: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.call(builder.inttoptr(args[0], _TASK.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.none(*LOOP), emit


@intrinsic
def _dispatch(_: Any, kernel: Any, loop: Any, threads: Any, shares: Any, arguments: Any) -> Any:
    kinds = tuple(arguments)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kernel, loop, threads, shares, arguments = args
        pairs = zip(kinds, cgutils.unpack_tuple(builder, arguments), strict=True)
        values = [kernel, _WORD(0), threads, shares]
        # Workers would contend for the arrays' reference counts.
        values += [borrowed(context, builder, *pair) for pair in pairs]
        job = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, values))
        task, handle = _task(context, builder.module, job.type, kinds), builder.ptrtoint(job, _WORD)
        with builder.if_else(builder.icmp_signed(">", threads, _WORD(1))) as (several, one):
            with several:
                call_address(
                    context, builder, loop, LOOP, [builder.ptrtoint(task, _WORD), handle, threads]
                )
            with one:
                builder.call(task, [handle, _WORD(0)])
        return builder.load(cgutils.gep_inbounds(builder, job, 0, _FAILED))

    return types.intp(*LAUNCH, arguments), emit


def _task(context: Any, module: Any, job_type: Any, kinds: Any) -> Any:
    """The function that one thread runs."""
    task = ir.Function(module, _TASK, module.get_unique_name("task"))
    task.linkage = "internal"
    builder = ir.IRBuilder(task.append_basic_block())
    job = builder.inttoptr(task.args[0], job_type)
    kernel, _, _, shares, *passed = cgutils.unpack_tuple(builder, builder.load(job))
    share = cgutils.alloca_once_value(builder, task.args[1])
    builder.branch(work := task.append_basic_block())
    builder.position_at_end(work)
    worker = cgutils.pack_array(builder, [builder.load(share), shares])
    with builder.if_then(
        call_address(context, builder, kernel, (WORKER, *kinds), [worker, *passed])
    ):
        builder.store(_WORD(1), cgutils.gep_inbounds(builder, job, 0, _FAILED))
    counter = cgutils.gep_inbounds(builder, job, 0, _NEXT)
    builder.store(claimed := builder.atomic_rmw("add", counter, _WORD(1), "monotonic"), share)
    builder.cbranch(
        builder.icmp_signed("<", claimed, shares), work, end := task.append_basic_block()
    )
    ir.IRBuilder(end).ret_void()
    return task


def run_workers(task: int, job: int, count: int) -> None:
    """The parallel loop."""
    for index in prange(count):
        _run_task(task, job, index)


def launch(kernel: int, loop: int, threads: int, shares: int, arguments: tuple[Any, ...]) -> int:
    """Run the kernel at an address on each of its ``shares``; non-zero if one of them raised."""
    return _dispatch(kernel, loop, threads, shares, arguments)
