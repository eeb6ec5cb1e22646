"""The instructions of `simd`, as LLVM code. `simd_numpy` says what each one does."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from linkadapt.kernels.numba_internals import OPERATOR_OPTIONS, check_index, declare_function, intp
from linkadapt.kernels.simd_numpy import LANES

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_VEC = type("LanesType", (types.Type,), {"__module__": __name__})
LanesType = _VEC  # numba's cache finds the class by this name
_vec = _VEC("Lanes")
register_model(_VEC)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _spread(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS([0] * LANES))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        value
        if kind == _vec
        else _spread(builder, context.cast(builder, value, kind, types.float32), _FLOATS)
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _lanewise(emit: Callable[..., Any]) -> Any:
    """The code generator for `emit(builder, *vectors)`, with scalars copied to every lane."""
    return lambda context, builder, signature, values: emit(
        builder, *_operands(context, builder, signature, values)
    )


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a: (_vec(a), _lanewise(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a, b: (_vec(a, b), _lanewise(emit)))


def _overload(symbol: Any, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    overload(symbol, jit_options=OPERATOR_OPTIONS)(
        lambda a, b: (lambda a, b: apply(a, b)) if _vec in (a, b) else None
    )


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _overload(getattr(operator, _prefix + _name), "f" + _name.removeprefix("true"))


def _pointer(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    for end in (index, builder.add(index, index.type(LANES - 1))):
        check_index(context, builder, array, end)
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def _holds(array: Any, dtype: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


def _load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values, _FLOATS), align=4)

    return (_vec(array, index), emit) if _holds(array, types.float32) else None


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values, _FLOATS), align=4)

    return (types.void(array, index, _vec), emit) if _holds(array, types.float32) else None


def _load_field(typing: Any, array: Any, index: Any, shift: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.load(_pointer(context, builder, signature, values, _INTS), align=4)
        shifts, masks = (_spread(builder, value, _INTS) for value in values[2:])
        return builder.sitofp(builder.and_(builder.lshr(words, shifts), masks), _FLOATS)

    fits = _holds(array, types.uint32)
    return (_vec(array, index, types.int32, types.int32), emit) if fits else None


def _gather_pairs(typing: Any, array: Any, indices: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(signature.args[0])(context, builder, values[0])
        places = builder.fptosi(values[1], _INTS)
        pair = ir.IntType(64)
        pairs = ir.VectorType(pair, LANES)(ir.Undefined)
        for lane in map(ir.IntType(32), range(LANES)):
            index = builder.sext(builder.extract_element(places, lane), intp)
            for end in (index, builder.add(index, index.type(1))):
                check_index(context, builder, source, end)
            pointer = builder.bitcast(builder.gep(source.data, [index]), pair.as_pointer())
            pairs = builder.insert_element(pairs, builder.load(pointer, align=4), lane)
        both = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * LANES))
        parts = [_picked(builder, both, both, range(first, 2 * LANES, 2)) for first in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return (types.UniTuple(_vec, 2)(array, _vec), emit) if _holds(array, types.float32) else None


def _picked(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    """These lanes of `a` and `b` in a row."""
    return builder.shuffle_vector(a, b, _INTS(list(lanes)))


def _if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _if_equal(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("==", a, b), then, otherwise)


def _over_lanes(combine: Callable[..., Any]) -> Any:
    """Reduces the lanes to one number, with `combine(builder, a, b)` on pairs."""

    def emit(builder: Any, a: Any) -> Any:
        for distance in (8, 4, 2, 1):
            partners = _INTS([lane ^ distance for lane in range(LANES)])
            a = combine(builder, a, builder.shuffle_vector(a, a, partners))
        return builder.extract_element(a, ir.IntType(32)(0))

    return intrinsic(lambda typing, a: (types.float32(a), _lanewise(emit)))


def _builtin(name: str) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        symbol = f"llvm.{name}.v{LANES}f32"
        return builder.call(declare_function(builder.module, kind, symbol), [a])

    return _unary(emit)


def _power_of_two(builder: Any, exponent: Any) -> Any:
    biased = builder.add(builder.fptosi(exponent, _INTS), _INTS([127] * LANES))
    return builder.bitcast(builder.shl(biased, _INTS([23] * LANES)), _FLOATS)


def _exponent(builder: Any, a: Any) -> Any:
    biased = builder.lshr(builder.bitcast(a, _INTS), _INTS([23] * LANES))
    return builder.sitofp(builder.sub(biased, _INTS([127] * LANES)), _FLOATS)


def _tag(builder: Any, a: Any, number: Any, mask: Any) -> Any:
    kept = builder.and_(builder.bitcast(a, _INTS), builder.not_(builder.fptosi(mask, _INTS)))
    return builder.bitcast(builder.or_(kept, builder.fptosi(number, _INTS)), _FLOATS)


load = intrinsic(_load)
store = intrinsic(_store)
load_field = intrinsic(_load_field)
gather_pairs = intrinsic(_gather_pairs)
lane_numbers = intrinsic(lambda typing: (_vec(), lambda *_: _FLOATS(list(range(LANES)))))
absolute = _builtin("fabs")
rint = _builtin("rint")
full = _unary(lambda builder, a: a)
floor = _builtin("floor")
sqrt = _builtin("sqrt")
minimum = _binary(lambda builder, a, b: _if_less(builder, a, b, a, b))
maximum = _binary(lambda builder, a, b: _if_less(builder, b, a, a, b))
shifted_up = _binary(lambda builder, a, b: _picked(builder, a, b, range(LANES - 1, 2 * LANES - 1)))
shifted_down = _binary(lambda builder, a, b: _picked(builder, a, b, range(1, LANES + 1)))
if_less = intrinsic(lambda typing, a, b, x, y: (_vec(a, b, x, y), _lanewise(_if_less)))
if_equal = intrinsic(lambda typing, a, b, x, y: (_vec(a, b, x, y), _lanewise(_if_equal)))
total = _over_lanes(lambda builder, a, b: builder.fadd(a, b))
least = _over_lanes(lambda builder, a, b: _if_less(builder, a, b, a, b))
tag = intrinsic(lambda typing, a, number, mask: (_vec(a, number, mask), _lanewise(_tag)))
two_to = _unary(_power_of_two)
floor_log2 = _unary(_exponent)
