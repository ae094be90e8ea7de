"""Explicit vectors for compiled kernels.

A *pack* is a few vector registers that act as one value. Arithmetic works on it lane by lane; a scalar, or a
pack with fewer vectors, is repeated to fit. A loop that adds `outer` products to a pack therefore compiles
to a register-blocked matrix product. An `index` is a tuple for an array's leading axes; the last axis must
be contiguous, and nothing checks bounds. Every `count` is a compile-time constant.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from pda.arrays import Array

intrinsic: Any = extending.intrinsic

_FEATURES = getattr(config, "CPU_FEATURES", None)
if _FEATURES is None:
    try:
        _FEATURES = binding.get_host_cpu_features().flatten() if getattr(config, "ENABLE_AVX", True) else ""
    except RuntimeError:  # LLVM's word for a processor that it cannot ask
        _FEATURES = ""
_AVX512 = "+avx512f" in _FEATURES

LANES = 8 if _AVX512 else 4
"""The float64 values in a vector; it holds twice as many float32."""
PACK = 4
"""The vectors that loops work on at once, to cover the latency of a multiply-add."""
HEIGHT = 4 if _AVX512 else 2
"""The rows of a block of sums."""
BLOCK = HEIGHT * PACK
"""The vectors in such a block: half the registers."""

_CACHE_LINE = 64
_INT = ir.IntType(32)
_FUSE = ("contract",)


def padded(count: int, multiple: int = PACK) -> int:
    return -(-count // multiple) * multiple


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


class Pack(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        element = ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType()
        self.vector = ir.VectorType(element, LANES * 64 // dtype.bitwidth)
        super().__init__(f"Pack({dtype}, {count})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.ArrayType(pack.vector, pack.count))


def _spread(builder: Any, scalar: Any, pack: Pack) -> Any:
    first = builder.insert_element(pack.vector(ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, pack.vector.count)(None))


def _vectors(context: Any, builder: Any, value: Any, kind: Any, pack: Pack) -> list[Any]:
    """The vectors of a pack or a scalar, repeated to the length of `pack`."""
    if isinstance(kind, Pack):
        return list(cgutils.unpack_tuple(builder, value, kind.count)) * (pack.count // kind.count)
    return [_spread(builder, context.cast(builder, value, kind, pack.dtype), pack)] * pack.count


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _lanewise(functions: list[Any], arity: int, emit: Callable[..., Any]) -> None:
    """Teach numba that these operators or builtins take packs."""

    def widest(*kinds: Any) -> Pack | None:
        packs = [kind for kind in kinds if isinstance(kind, Pack)]
        return max(packs, key=lambda pack: pack.count) if packs else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        operands = [_vectors(context, builder, *pair, signature.return_type) for pair in pairs]
        return cgutils.pack_array(builder, [emit(builder, *each) for each in zip(*operands, strict=True)])

    typer = (lambda a: widest(a)) if arity == 1 else (lambda a, b: widest(a, b))
    mixes = [(Pack,)] if arity == 1 else [(Pack, Pack), (Pack, types.Number), (types.Number, Pack)]
    for function in functions:
        type_callable(function)(lambda _context: typer)
        for mix in mixes:
            lower_builtin(function, *mix)(lower)


def larger(first: Any, second: Any) -> Any:
    """Lane by lane; `second` where either is NaN."""
    raise NotImplementedError("only for packs in compiled code")


def smaller(first: Any, second: Any) -> Any:
    """Lane by lane; `second` where either is NaN."""
    raise NotImplementedError("only for packs in compiled code")


_lanewise([operator.add, operator.iadd], 2, lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_lanewise([operator.sub, operator.isub], 2, lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_lanewise([operator.mul, operator.imul], 2, lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_lanewise([operator.truediv], 2, lambda b, x, y: b.fdiv(x, y))
_lanewise([operator.le], 2, lambda b, x, y: b.uitofp(b.fcmp_ordered("<=", x, y), x.type))  # 1.0 or 0.0
_lanewise([larger], 2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
_lanewise([smaller], 2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
_lanewise([abs], 1, lambda b, x: _call(b, "fabs", x))
_lanewise([math.sqrt], 1, lambda b, x: _call(b, "sqrt", x))
_lanewise([math.copysign], 2, lambda b, x, y: _call(b, "copysign", x, y))


def _address(context: Any, builder: Any, signature: Any, values: Any, below: int = 0) -> Any:
    """A pointer to array[index], from a call's first two arguments, moved `below` rows down.

    An array of vectors is (..., rows, vectors, lanes), and a plain matrix (rows, values).
    """
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True)
    index = [context.cast(builder, value, each, types.intp) for value, each in pairs]
    if below:
        axis = max(kind.ndim - 3, 0)
        index[axis] = builder.add(index[axis], cgutils.intp_t(below))
    index += [cgutils.intp_t(0)] * (kind.ndim - len(index))
    return cgutils.get_item_pointer(context, builder, kind, array, index)


def _slots(builder: Any, address: Any, pack: Pack, count: int, step: int = 1) -> list[Any]:
    first = builder.bitcast(address, pack.vector.as_pointer())
    return [builder.gep(first, [_INT(place * step)]) for place in range(count)]


def _loader(pack: Pack, step: int) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slots = _slots(builder, _address(context, builder, signature, values), pack, pack.count, step)
        return cgutils.pack_array(builder, [builder.load(slot, align=1) for slot in slots])

    return emit


@intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """The vector that starts at array[index]."""
    pack = Pack(array.dtype, 1)
    return pack(array, index), _loader(pack, 1)


@intrinsic
def load_pack(_typing: Any, array: Any, index: Any) -> Any:
    """PACK vectors from array[index] on."""
    pack = Pack(array.dtype, PACK)
    return pack(array, index), _loader(pack, 1)


@intrinsic
def load_column(_typing: Any, array: Any, index: Any) -> Any:
    """HEIGHT vectors, PACK apart, from array[index] on."""
    pack = Pack(array.dtype, HEIGHT)
    return pack(array, index), _loader(pack, PACK)


@intrinsic(prefer_literal=True)
def splat(_typing: Any, array: Any, index: Any, count: Any) -> Any:
    """`count` single values from array[index] on, each in all lanes of a vector."""
    pack = Pack(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(context, builder, signature, values)
        scalars = [builder.load(builder.gep(first, [_INT(place)])) for place in range(pack.count)]
        return cgutils.pack_array(builder, [_spread(builder, scalar, pack) for scalar in scalars])

    return pack(array, index, count), emit


@intrinsic(prefer_literal=True)
def zeros(_typing: Any, like: Any, count: Any) -> Any:
    """`count` vectors of zeros, of an array's type."""
    pack = Pack(like.dtype, count.literal_value)
    return pack(like, count), lambda *_: ir.ArrayType(pack.vector, pack.count)(None)


@intrinsic
def load_rows(_typing: Any, array: Any, index: Any) -> Any:
    """PACK vectors from each of HEIGHT rows, from array[index] on."""
    pack = Pack(array.dtype, HEIGHT * PACK)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        starts = [_address(context, builder, signature, values, row) for row in range(HEIGHT)]
        slots = [slot for start in starts for slot in _slots(builder, start, pack, PACK)]
        return cgutils.pack_array(builder, [builder.load(slot, align=1) for slot in slots])

    return pack(array, index), emit


@intrinsic
def store(_typing: Any, array: Any, index: Any, pack: Any) -> Any:
    """Write a pack from array[index] on. One of more than PACK vectors goes to several rows, PACK to each."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = cgutils.unpack_tuple(builder, values[2], pack.count)
        for start in range(0, pack.count, PACK):
            row = vectors[start : start + PACK]
            address = _address(context, builder, signature, values, start // PACK)
            for vector, slot in zip(row, _slots(builder, address, pack, len(row)), strict=True):
                builder.store(vector, slot, align=1)

    return types.void(array, index, pack), emit


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start to bring the cache line of array[index] to the level 2 cache. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])

    return types.void(array, index), emit


@intrinsic
def outer(_typing: Any, first: Any, second: Any) -> Any:
    """Each vector of `first` times all of `second`, row after row."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        left, right = (cgutils.unpack_tuple(builder, value) for value in values)
        return cgutils.pack_array(builder, [builder.fmul(a, b, flags=_FUSE) for a in left for b in right])

    return Pack(first.dtype, first.count * second.count)(first, second), emit


@intrinsic
def fold(_typing: Any, pack: Any) -> Any:
    """The sum of a pack's vectors."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, values[0])
        return cgutils.pack_array(builder, [reduce(lambda a, b: builder.fadd(a, b, flags=_FUSE), vectors)])

    return Pack(pack.dtype, 1)(pack), emit


@intrinsic
def positive_lanes(_typing: Any, pack: Any) -> Any:
    """An integer with a bit set for each lane of a single vector that is above zero."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", builder.extract_value(values[0], 0), pack.vector(None))
        return builder.zext(builder.bitcast(above, ir.IntType(pack.vector.count)), cgutils.intp_t)

    return types.intp(pack), emit
