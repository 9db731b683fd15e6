"""Sixteen float32 pixels in a vector register, as a number that kernels can compute with.

Arithmetic and comparisons work lane by lane, and a plain number stands for all lanes. A comparison
gives a mask, for `where`, ``&``, ``|`` and ``~``. No lane's result depends on another's, so a pixel
comes out the same wherever a tile starts. LLVM splits the vectors to suit the processor.

The compiler's own vectoriser needs a loop, and so a pass over memory, for every few operations.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
#: For annotations: a value of all lanes, or a mask.
Lanes = Any

_FLOATS, _INTS, _FLAGS = (
    ir.VectorType(kind, LANES) for kind in (ir.FloatType(), ir.IntType(32), ir.IntType(1))
)


def lane_rows(*shape: int) -> np.ndarray:
    """Zeros with a last axis of `LANES`, each row of which fills one line of the cache."""
    room = np.zeros((math.prod(shape) + 1) * LANES, np.float32)
    return room[-room.ctypes.data // 4 % LANES :][: room.size - LANES].reshape(*shape, LANES)


class _Vector(types.Type):
    pass


_VALUES, _MASK = _Vector("Lanes"), _Vector("LaneMask")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLAGS if kind == _MASK else _FLOATS)  # type: ignore[no-untyped-call]


def _all(number: float, kind: Any = _FLOATS) -> Any:
    return ir.Constant(kind, [number] * LANES)


def _broadcast(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, blank, _all(0, _INTS))


def _llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), args)


def _generator(emit: Callable[..., Any], takes: Any) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def vector(value: Any, kind: Any, wanted: Any) -> Any:
            plain = types.boolean if wanted == _MASK else types.float32
            if kind == wanted:
                return value
            return _broadcast(builder, context.cast(builder, value, kind, plain))

        return emit(builder, *map(vector, args, signature.args, takes))

    return generate


def _define(function: Any, takes: Any, gives: Any, emit: Callable[..., Any]) -> Any:
    """Let kernels call ``function``. An operator applies only if some operand is a vector."""
    is_operator = function.__module__ != __name__

    def result(*kinds: Any) -> Any:
        plain = [isinstance(kind, types.Number | types.Boolean) for kind in kinds]
        fits = all(p or kind == wanted for p, kind, wanted in zip(plain, kinds, takes, strict=True))
        return gives if fits and not (is_operator and all(plain)) else None

    typers = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))
    type_callable(function)(lambda _: typers[len(takes) - 1])
    generate = _generator(emit, takes)
    if not is_operator:
        lower_builtin(function, *[types.Any] * len(takes))(generate)
    elif len(takes) == 1:
        lower_builtin(function, _Vector)(generate)
    else:
        lower_builtin(function, _Vector, _Vector)(generate)
        for plain in (types.Number, types.Boolean):
            lower_builtin(function, _Vector, plain)(generate)
            lower_builtin(function, plain, _Vector)(generate)
    return function


def _function(*takes: Any, gives: Any = _VALUES) -> Callable[[Any], Callable[..., Lanes]]:
    """For a function that emits the code of a call, from a builder and the arguments."""
    return lambda emit: _define(emit, takes, gives, emit)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _emit = getattr(ir.IRBuilder, _code)
        _define(getattr(operator, _prefix + _name), [_VALUES] * 2, _VALUES, _emit)
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _emit = lambda builder, a, b, code=_code: builder.fcmp_ordered(code, a, b)  # noqa: E731
    _define(getattr(operator, _name), [_VALUES] * 2, _MASK, _emit)
_define(operator.and_, [_MASK] * 2, _MASK, ir.IRBuilder.and_)
_define(operator.or_, [_MASK] * 2, _MASK, ir.IRBuilder.or_)
_define(operator.invert, [_MASK], _MASK, ir.IRBuilder.not_)
_define(operator.neg, [_VALUES], _VALUES, ir.IRBuilder.fneg)
_define(abs, [_VALUES], _VALUES, lambda builder, a: _llvm(builder, "fabs.v16f32", _FLOATS, a))


@_function(_VALUES)
def splat(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return number


@_function(_MASK, _VALUES, _VALUES)
def where(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    return builder.select(mask, a, b)


@_function(_VALUES, _VALUES)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """If either is NaN, the second."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_function(_VALUES, _VALUES)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """If either is NaN, the second."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_function(_MASK, gives=types.boolean)
def any_lane(builder: Any, mask: Any) -> Any:
    return cgutils.is_not_null(builder, builder.bitcast(mask, ir.IntType(LANES)))


@_function(_VALUES)
def sqrt(builder: Any, a: Any) -> Any:
    return _llvm(builder, "sqrt.v16f32", _FLOATS, a)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _llvm(builder, "fmuladd.v16f32", _FLOATS, a, b, c)


def _polynomial(builder: Any, x: Any, factors: list[float]) -> Any:
    total = _all(factors[-1])
    for factor in factors[-2::-1]:
        total = _multiply_add(builder, total, x, _all(factor))
    return total


@_function(_VALUES)
def log(builder: Any, x: Any) -> Any:
    """Of a positive, finite number, or NaN. One under 1e-38 counts as about that."""
    bits, one = builder.bitcast(x, _INTS), _all(1.0)
    # The mantissa then lies between the roots of a half and of two.
    exponent = builder.ashr(builder.sub(bits, _all(0x3F3504F3, _INTS)), _all(23, _INTS))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _all(23, _INTS))), _FLOATS)
    s = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    series = _polynomial(builder, builder.fmul(s, s), [2, 2 / 3, 2 / 5, 2 / 7, 2 / 9])
    whole = builder.sitofp(exponent, _FLOATS)
    found = _multiply_add(builder, whole, _all(math.log(2)), builder.fmul(s, series))
    return builder.select(builder.fcmp_ordered("==", x, x), found, x)


@_function(_VALUES)
def exp(builder: Any, x: Any) -> Any:
    """It saturates near 1e-38 and 1e38."""
    x = minimum(builder, _all(88.0), maximum(builder, _all(-87.0), x))
    # Adding this rounds to a whole number, which is then the low bits.
    shifted = _multiply_add(builder, x, _all(1 / math.log(2)), magic := _all(1.5 * 2**23 + 127))
    whole = builder.fsub(shifted, magic)
    for part in (45426 / 2**16, math.log(2) - 45426 / 2**16):
        x = _multiply_add(builder, whole, _all(-part), x)
    power = builder.bitcast(builder.shl(builder.bitcast(shifted, _INTS), _all(23, _INTS)), _FLOATS)
    return builder.fmul(_polynomial(builder, x, [1 / math.factorial(n) for n in range(8)]), power)


def _access(context: Any, builder: Any, kinds: Any, args: Any, value: Any = None) -> Any:
    """Load, or else store the ``value``, in the array's own type."""
    # Unrolling these loops, most of which are short, would slow both them and the compiler.
    builder.function.attributes.add("optsize")
    kind, array = kinds[0], context.make_array(kinds[0])(context, builder, args[0])
    is_tuple = isinstance(kinds[1], types.BaseTuple)
    given = cgutils.unpack_tuple(builder, args[1]) if is_tuple else [args[1]]
    pairs = zip(given, kinds[1] if is_tuple else [kinds[1]], strict=True)
    index = [context.cast(builder, i, own, types.intp) for i, own in pairs]
    is_row, shape = len(index) < kind.ndim, cgutils.unpack_tuple(builder, array.shape)
    index += [cgutils.intp_t(0)] * is_row
    if context.enable_boundscheck:
        last = cgutils.intp_t(LANES - 1) if is_row else index[-1]
        for i, size in zip([*index[:-1], last], shape, strict=True):
            cgutils.do_boundscheck(context, builder, i, size)
    shape[-1] = cgutils.intp_t(LANES) if is_row else shape[-1]
    strides = cgutils.unpack_tuple(builder, array.strides)
    first = cgutils.get_item_pointer2(
        context, builder, array.data, shape, strides, kind.layout, index
    )
    vector, size = ir.VectorType(context.get_data_type(kind.dtype), LANES), 1
    pointer = builder.bitcast(first, vector.as_pointer())

    def whole() -> Any:
        if value is None:
            return builder.load(pointer, align=size)
        return builder.store(value, pointer, align=size)

    if is_row:
        return whole()
    left = builder.sub(shape[-1], index[-1])
    found = cgutils.alloca_once(builder, vector)
    is_whole = builder.icmp_signed(">=", left, cgutils.intp_t(LANES))
    with builder.if_else(is_whole, likely=True) as (inside, at_the_end):
        with inside:
            loaded = whole()
            if value is None:
                builder.store(loaded, found)
        with at_the_end:
            count = _broadcast(builder, builder.trunc(left, cgutils.int32_t))
            mask = builder.icmp_signed("<", ir.Constant(_INTS, list(range(LANES))), count)
            name = f"v16{vector.element.intrinsic_name}.p0"
            rest = pointer, cgutils.int32_t(size), mask
            if value is None:
                fill = _all(math.nan) if vector == _FLOATS else _all(0, vector)
                builder.store(_llvm(builder, f"masked.load.{name}", vector, *rest, fill), found)
            else:
                _llvm(builder, f"masked.store.{name}", ir.VoidType(), value, *rest)
    return builder.load(found)


def _holds_lanes(array: Any) -> bool:
    kinds = types.float32, types.int16, types.uint8, types.boolean
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype in kinds


def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = _access(context, builder, signature.args, args)
        convert = builder.sitofp if array.dtype == types.int16 else builder.uitofp
        return found if found.type == _FLOATS else convert(found, _FLOATS)

    return (_VALUES(array, index), generate) if _holds_lanes(array) else None


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, values = ir.VectorType(context.get_data_type(array.dtype), LANES), args[2]
        if vector != _FLOATS:
            values = builder.trunc(builder.fptosi(values, _INTS), vector)
        _access(context, builder, signature.args, args, values)
        return context.get_dummy_value()

    fits = _holds_lanes(array) and value == _VALUES
    return (types.void(array, index, value), generate) if fits else None


#: ``load(array, index)`` gives the values from that place on along the last axis, and NaN (or 0,
#: of whole numbers) past its end. If the index leaves that axis out, it must be `LANES` long.
load: Any = intrinsic(_load)
#: ``store(array, index, values)`` is its reverse.
store: Any = intrinsic(_store)
