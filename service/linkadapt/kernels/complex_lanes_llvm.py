"""The instructions of `complex_lanes`, as LLVM code. `complex_lanes_numpy` says what each does."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import from_dtype, types
from numba.extending import intrinsic, models, overload, register_model

from linkadapt.kernels.complex_lanes_numpy import STORED_LANES, WIDTH
from linkadapt.kernels.numba_internals import OPERATOR_OPTIONS, check_index, intp, item_pointer

_STORED_LANES = from_dtype(STORED_LANES)
_PART = ir.VectorType(ir.DoubleType(), WIDTH)
_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)
_BOTH = ir.LiteralStructType([_PART, _PART])
_ZEROS = _PART([0.0] * WIDTH)
ComplexLanesType = type("ComplexLanesType", (types.Type,), {"__module__": __name__})
_cvec = ComplexLanesType("ComplexLanes")
register_model(ComplexLanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BOTH))
# Values are finite. Knowing that, LLVM drops the products with the zeros of a real one.
_FLAGS = ("contract", "nnan", "ninf", "nsz")
_Parts = tuple[Any, Any]


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> _Parts:
    """A real scalar is copied to every lane."""
    if kind == _cvec:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_PART(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None)), _ZEROS


def _joined(builder: Any, re: Any, im: Any) -> Any:
    return builder.insert_value(builder.insert_value(_BOTH(ir.Undefined), re, 0), im, 1)


def _lanewise(emit: Callable[..., _Parts]) -> Any:
    """The code generator for `emit(builder, *(re, im))`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            _parts(context, builder, *operand)
            for operand in zip(signature.args, values, strict=True)
        ]
        return _joined(builder, *emit(builder, *operands))

    return generate


def _unary(emit: Callable[..., _Parts]) -> Any:
    return intrinsic(lambda typing, a: (_cvec(a), _lanewise(emit)))


def _binary(emit: Callable[..., _Parts]) -> Any:
    return intrinsic(lambda typing, a, b: (_cvec(a, b), _lanewise(emit)))


def _add(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return builder.fadd(a[0], b[0], flags=_FLAGS), builder.fadd(a[1], b[1], flags=_FLAGS)


def _subtract(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return builder.fsub(a[0], b[0], flags=_FLAGS), builder.fsub(a[1], b[1], flags=_FLAGS)


def _multiply(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    re_re, re_im, im_re, im_im = (builder.fmul(x, y, flags=_FLAGS) for x in a for y in b)
    return builder.fsub(re_re, im_im, flags=_FLAGS), builder.fadd(re_im, im_re, flags=_FLAGS)


def _if_less(builder: Any, a: _Parts, b: _Parts, then: _Parts, otherwise: _Parts) -> _Parts:
    is_less = builder.fcmp_ordered("<", a[0], b[0])
    re, im = (builder.select(is_less, *both) for both in zip(then, otherwise, strict=True))
    return re, im


def _overload(name: str, emit: Callable[..., _Parts]) -> None:
    apply = _binary(emit)
    for symbol in (getattr(operator, name), getattr(operator, "i" + name)):
        overload(symbol, jit_options=OPERATOR_OPTIONS)(
            lambda a, b: (lambda a, b: apply(a, b)) if _cvec in (a, b) else None
        )


_overload("add", _add)
_overload("sub", _subtract)
_overload("mul", _multiply)


def _pointers(builder: Any, entry: Any) -> _Parts:
    first = builder.bitcast(entry, _PART.as_pointer())
    return first, builder.gep(first, [ir.IntType(32)(1)])


def _is_stored(kind: Any) -> bool:
    return isinstance(kind, types.Record) and kind == _STORED_LANES


def _get(typing: Any, entry: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _joined(
            builder, *(builder.load(at, align=8) for at in _pointers(builder, values[0]))
        )

    return (_cvec(entry), emit) if _is_stored(entry) else None


def _put(typing: Any, entry: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts = _parts(context, builder, signature.args[1], values[1])
        for part, at in zip(parts, _pointers(builder, values[0]), strict=True):
            builder.store(part, at, align=8)

    return (types.void(entry, value), emit) if _is_stored(entry) else None


def _store_real(typing: Any, array: Any, first: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out = context.make_array(array)(context, builder, values[0])
        check_index(context, builder, out, builder.add(values[1], intp(WIDTH - 1)))
        pointer = builder.bitcast(builder.gep(out.data, [values[1]]), _SINGLES.as_pointer())
        narrow = builder.fptrunc(builder.extract_value(values[2], 0), _SINGLES)
        builder.store(narrow, pointer, align=4)

    fits = array.dtype == types.float32 and array.layout == "C"
    return (types.void(array, types.intp, _cvec), emit) if fits else None


def _across(typing: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        kind = array.dtype
        last = builder.sub(builder.extract_value(source.shape, 0), intp(1))
        scalar = context.get_value_type(kind.underlying_float)
        parts = [ir.VectorType(scalar, WIDTH)(ir.Undefined)] * 2
        for lane in map(intp, range(WIDTH)):
            index = builder.select(builder.icmp_signed("<", lane, last), lane, last)
            value = builder.load(item_pointer(context, builder, array, source, [index]))
            parts = [
                builder.insert_element(part, builder.extract_value(value, at), lane)
                for at, part in enumerate(parts)
            ]
        widen = builder.fpext if kind == types.complex64 else lambda part, _: part
        return _joined(builder, *(widen(part, _PART) for part in parts))

    return _cvec(array), emit


def _spread_out(typing: Any, rows: Any, first: Any, stored: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, out = (
            context.make_array(signature.args[at])(context, builder, values[at]) for at in (0, 2)
        )
        last = builder.sub(builder.extract_value(source.shape, 0), intp(1))
        numbers = ir.VectorType(ir.IntType(64), WIDTH)
        half = WIDTH // 2
        loaded = []

        def picked(a: Any, b: Any, lanes: Iterable[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), WIDTH)(list(lanes)))

        for lane in map(intp, range(WIDTH)):
            index = builder.select(builder.icmp_signed("<", lane, last), lane, last)
            pointer = item_pointer(context, builder, rows, source, [index, values[1]])
            loaded.append(builder.load(builder.bitcast(pointer, numbers.as_pointer()), align=4))
        for _ in range(half.bit_length()):  # so many perfect shuffles are a transposition
            loaded = [
                picked(
                    loaded[n],
                    loaded[n + half],
                    (start + at // 2 + at % 2 * WIDTH for at in range(WIDTH)),
                )
                for n in range(half)
                for start in (0, half)
            ]
        for number, column in enumerate(loaded):
            both = builder.bitcast(column, ir.VectorType(ir.FloatType(), 2 * WIDTH))
            place = builder.add(values[1], intp(number))
            entry = item_pointer(context, builder, stored, out, [place])
            for part, at in enumerate(_pointers(builder, entry)):
                narrow = picked(both, both, range(part, 2 * WIDTH, 2))
                builder.store(builder.fpext(narrow, _PART), at, align=8)

    fits = rows.dtype == types.complex64 and rows.layout == "C" and _is_stored(stored.dtype)
    return (types.void(rows, types.intp, stored), emit) if fits else None


spread_out = intrinsic(_spread_out)
across = intrinsic(_across)
get = intrinsic(_get)
put = intrinsic(_put)
store_real = intrinsic(_store_real)
full = _unary(lambda builder, a: a)
real = _unary(lambda builder, a: (a[0], _ZEROS))
imag = _unary(lambda builder, a: (a[1], _ZEROS))
conj = _unary(lambda builder, a: (a[0], builder.fneg(a[1], flags=_FLAGS)))
if_less = intrinsic(lambda typing, a, b, x, y: (_cvec(a, b, x, y), _lanewise(_if_less)))
maximum = _binary(lambda builder, a, b: (_if_less(builder, a, b, b, a)[0], _ZEROS))
reciprocal = _unary(lambda builder, a: (builder.fdiv(_PART([1.0] * WIDTH), a[0]), _ZEROS))
