"""Explicit SIMD for numba: arithmetic on 64 bytes of neighboring values at once.

`p = cursor(array, j, f)` points at `array[j, f]`; `p[i]` is the values i, i + 1, ... from there, and `p + n`
is n values further on. LLVM maps them to whatever vector registers the processor has. Every lane gets the
same IEEE operations in the same order, and there is no scalar loop for a remainder, so a result does not
depend on where in a row it was computed. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

BYTES = 64

_PART: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
inlined: Callable[[Callable[..., Any]], Any] = numba.njit(forceinline=True, error_model="numpy", **_PART)
"""The decorator for parts of a kernel. They allocate nothing, so they need no reference counts."""
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


class Cursor(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Cursor({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count)
        )


@register_model(Cursor)
class _CursorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Cursor) -> None:
        super().__init__(manager, kind, manager.lookup(kind.dtype).get_value_type().as_pointer())


@intrinsic
def cursor(_: Any, array: Any, row: Any, field: Any) -> Any:
    """A cursor at the start of `array[row, field]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rest = [context.get_constant(types.intp, 0)] * (array.ndim - 2)
        data = context.make_array(array)(context, builder, arguments[0])
        return cgutils.get_item_pointer(context, builder, array, data, [*arguments[1:], *rest])

    return Cursor(array.dtype)(array, types.intp, types.intp), build


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: Lanes) -> Any:
    """Lanes as they are, or a number rounded to their type and put in each."""
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(kind), None)
    one = builder.insert_element(empty, context.cast(builder, value, given, kind.dtype), cgutils.int32_t(0))
    return builder.shuffle_vector(one, empty, ir.Constant(ir.VectorType(cgutils.int32_t, kind.count), None))


def _define(function: Any, build: Callable[..., Any]) -> None:
    """Let `function` take two Lanes, or Lanes and a number."""

    def result(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, Lanes)), None)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return build(builder, *(_spread(context, builder, *pair, signature.return_type) for pair in pairs))

    type_callable(function)(lambda _: result)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(lower)


def maximum(a: Any, b: Any) -> Any:
    """The larger in each lane; a NaN in `a` is kept. For compiled code only."""
    raise NotImplementedError


def minimum(a: Any, b: Any) -> Any:
    """The smaller in each lane; a NaN in `a` is kept. For compiled code only."""
    raise NotImplementedError


_define(operator.add, lambda builder, a, b: builder.fadd(a, b))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(maximum, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
_define(minimum, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))


@intrinsic
def if_positive(_: Any, test: Any, yes: Any, no: Any) -> Any:
    """In each lane, `yes` where `test` is above zero and `no` elsewhere."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        above = builder.fcmp_ordered(">", arguments[0], ir.Constant(arguments[0].type, None))
        return builder.select(above, *arguments[1:])

    return test(test, yes, no), build


@intrinsic
def lane_count(_: Any, array: Any) -> Any:
    """How many of an array's values are taken at once."""
    count = Lanes(array.dtype).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


type_callable(operator.add)(lambda _: lambda p, n: p if isinstance(p, Cursor) else None)
type_callable(operator.getitem)(lambda _: lambda p, i: Lanes(p.dtype) if isinstance(p, Cursor) else None)
type_callable(operator.setitem)(lambda _: lambda p, i, value: types.none if isinstance(p, Cursor) else None)


@lower_builtin(operator.add, Cursor, types.Integer)
def _move(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(Lanes(signature.args[0].dtype))
    return builder.bitcast(_move(context, builder, signature, arguments), vector.as_pointer())


@lower_builtin(operator.getitem, Cursor, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=4)


@lower_builtin(operator.setitem, Cursor, types.Integer, Lanes)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
    return context.get_dummy_value()
