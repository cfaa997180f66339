"""Vector values for kernels, written as portable LLVM IR.

A vector fills one register of the target CPU and a block fills four, which hides the latency of
sums. Both support ``+ - * /`` with each other and with scalars. LLVM picks the instructions, so the
same source serves AVX-512, AVX2, NEON and a generic CPU. Loads and stores address a C-contiguous
array by flat index, need no alignment, and obey ``NUMBA_BOUNDSCHECK``.
"""

from fastel._runtime.simd.arithmetic import (
    absolute,
    between,
    by_sign,
    copysign,
    floor,
    fma,
    fraction,
    highest,
    inverse_sqrt,
    lowest,
    maximum,
    minimum,
    saturate,
    sqrt,
    total,
)
from fastel._runtime.simd.memory import (
    gather,
    iota,
    load,
    load_block,
    load_like,
    load_pair,
    load_some,
    prefetch,
    prefetch_block,
    store,
    store_some,
    width,
    zeros,
    zeros_block,
)
from fastel._runtime.simd.shuffles import add_quads, gather_quads, permute
from fastel._runtime.simd.target import (
    BLOCK_REGISTERS,
    REGISTER_BYTES,
    Vector,
    address_of,
    aligned_zeros,
    lanes,
    odd_lines,
)

__all__ = [
    "BLOCK_REGISTERS",
    "REGISTER_BYTES",
    "Vector",
    "absolute",
    "add_quads",
    "address_of",
    "aligned_zeros",
    "between",
    "by_sign",
    "copysign",
    "floor",
    "fma",
    "fraction",
    "gather",
    "gather_quads",
    "highest",
    "inverse_sqrt",
    "iota",
    "lanes",
    "load",
    "load_block",
    "load_like",
    "load_pair",
    "load_some",
    "lowest",
    "maximum",
    "minimum",
    "odd_lines",
    "permute",
    "prefetch",
    "prefetch_block",
    "saturate",
    "sqrt",
    "store",
    "store_some",
    "total",
    "width",
    "zeros",
    "zeros_block",
]
