"""A number type that holds several float64, and computes on all of them at once.

A neighbourhood's matrix is too small for the compiler to vectorise well. So four are solved side by
side, one in each lane of a vector register, by the same code that solves one.

It writes LLVM through numba's internals, which is justified only while it pays. With it, a bare
`krige()` of 256² with scattered gaps is 1.5 times as fast (under cloud, 1.0 to 1.1 times). Loops
take it from `lanes`, which does without it if those internals are absent.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.cpu import CPUContext
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from xrlattice.core.types import Array

# These are the private names that `_as_lanes` uses, so that the import fails if one has gone.
_INTERNALS = BaseContext.make_array, BaseContext.populate_array, CPUContext.nrt
# Four float64 fill an AVX2 register, the widest that nearly every processor has.
LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")

    def unify(self, context: Any, other: Any) -> Any:
        """A sum may start from a plain 0.0."""
        return self if isinstance(other, types.Float) else None


_TYPE = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own_type: Any) -> None:
        super().__init__(manager, own_type, _VECTOR)


@lower_cast(types.Number, _LanesType)
def _in_every_lane(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    number, vector = context.cast(builder, value, source, types.float64), _VECTOR(None)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _define(function: Callable[..., Any], instruction: str) -> None:
    """Let a binary operator take lanes, with lanes or with a number."""

    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda left, right: _TYPE if _TYPE in (left, right) else None

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        operands = [context.cast(builder, value, kind, _TYPE) for value, kind in pairs]
        return getattr(builder, instruction)(*operands)

    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(lowering)


for _function, _instruction in {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.isub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define(_function, _instruction)


@type_callable(math.sqrt)
def _sqrt_typing(context: Any) -> Any:
    return lambda value: _TYPE if value == _TYPE else None


@lower_builtin(math.sqrt, _LanesType)
def _sqrt(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, values)


@intrinsic
def _as_lanes(typing_context: Any, array: Any) -> Any:
    """View a contiguous float64 array so that its last axis, `LANES` long, is one number."""
    if array.dtype != types.float64 or array.layout != "C":
        return None
    result = types.Array(_TYPE, array.ndim - 1, "C", aligned=False)

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(result)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, _VECTOR.as_pointer()),
            shape=[builder.extract_value(source.shape, k) for k in range(result.ndim)],
            strides=[builder.extract_value(source.strides, k) for k in range(result.ndim)],
            itemsize=8 * LANES,
            meminfo=source.meminfo,
        )
        value = view._getvalue()
        context.nrt.incref(builder, result, value)
        return value

    return result(array), lowering


as_lanes = cast(Callable[[Array], Array], _as_lanes)
