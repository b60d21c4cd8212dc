"""Eight float32 lanes as a numba type.

Everything lowers to generic LLVM vector operations: one register with AVX, two with SSE or NEON.
Positions count the elements of a C-contiguous array, whatever its shape, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from clearstack.tasks.kernels.jit import inline

LANES = 8

if TYPE_CHECKING:

    class Vector:
        def __add__(self, other: "Vector") -> "Vector": ...
        def __sub__(self, other: "Vector") -> "Vector": ...
        def __mul__(self, other: "Vector") -> "Vector": ...
        def __truediv__(self, other: "Vector") -> "Vector": ...
else:
    Vector = Any

Block = tuple[Vector, Vector, Vector, Vector, Vector, Vector, Vector, Vector]

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_vector = _VectorType()
_block = types.UniTuple(_vector, LANES)
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _primitive(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make `emit(builder, *operands)` callable from kernels. A parameter of None takes an array."""

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            operands = []
            values = cgutils.unpack_tuple(builder, packed[0])
            for value, given, wanted in zip(values, signature.args[0], parameters, strict=True):
                if wanted is None:
                    operands.append(context.make_array(given)(context, builder, value).data)
                else:
                    operands.append(context.cast(builder, value, given, wanted))
            return emit(builder, *operands)

        def declare(typing_context: Any, *arguments: Any) -> Any:
            return result(types.StarArgTuple.from_types(arguments)), generate

        declare.__name__, declare.__doc__ = emit.__name__, emit.__doc__
        compiled: Callable[..., Any] = intrinsic(declare)
        return compiled

    return register


def _lanes(*parameters: Any) -> Callable[[Callable[..., Any]], Callable[..., Vector]]:
    """A primitive that gives a vector."""
    return _primitive(_vector, *parameters)


def _overload(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _vector if a == b == _vector else None)
    lower_builtin(operation, _vector, _vector)(
        lambda _, builder, __, pair: getattr(builder, instruction)(*pair)
    )


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")


def _address(builder: Any, data: Any, position: Any) -> Any:
    return builder.bitcast(builder.gep(data, [position]), _FLOATS.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(_INTEGERS, lanes))


def _splat(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    return _shuffle(builder, builder.insert_element(blank, scalar, ir.IntType(32)(0)), blank, [0] * LANES)


@_lanes(None, types.intp)
def load(builder: Any, data: Any, position: Any) -> Any:
    return builder.load(_address(builder, data, position), align=4, typ=_FLOATS)


@_primitive(types.void, None, types.intp, _vector)
def store(builder: Any, data: Any, position: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, position), align=4)


@_primitive(types.void, None, types.intp)
def prefetch(builder: Any, data: Any, position: Any) -> None:
    """Ask for the cache line of an element, without waiting for it."""
    word, address = ir.IntType(32), builder.bitcast(builder.gep(data, [position]), cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, word(0), word(3), word(1)])


@_lanes(types.float32)
def splat(builder: Any, scalar: Any) -> Any:
    return _splat(builder, scalar)


@_lanes(None, types.intp)
def broadcast(builder: Any, data: Any, position: Any) -> Any:
    """One element of an array, in every lane."""
    return _splat(builder, builder.load(builder.gep(data, [position])))


@_lanes()
def ramp(builder: Any) -> Any:
    """0, 1, ... 7."""
    return ir.Constant(_FLOATS, [float(lane) for lane in range(LANES)])


@_primitive(types.float32, _vector)
def first(builder: Any, value: Any) -> Any:
    return builder.extract_element(value, ir.IntType(32)(0))


@_lanes(_vector, _vector, _vector)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the CPU can."""
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, "llvm.fmuladd.v8f32"), [a, b, c]
    )


@_lanes(_vector)
def sqrt(builder: Any, value: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, "llvm.sqrt.v8f32"), [value])


@_lanes(_vector, _vector, _vector, _vector)
def where_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_lanes(_vector, types.int32)
def exchange(builder: Any, value: Any, distance: Any) -> Any:
    """Swap each lane with the one 1, 2 or 4 away. A constant distance folds to one shuffle."""
    result = value
    for bit in (1, 2, 4):
        swapped = _shuffle(builder, value, value, [lane ^ bit for lane in range(LANES)])
        result = builder.select(builder.icmp_signed("==", distance, distance.type(bit)), swapped, result)
    return result


@_primitive(_block, _block)
def transpose(builder: Any, block: Any) -> Any:
    rows = cgutils.unpack_tuple(builder, block)
    for distance, low, high in (
        (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
    ):
        rows = [
            _shuffle(builder, rows[row & ~distance], rows[row | distance], high if row & distance else low)
            for row in range(LANES)
        ]
    return cgutils.pack_array(builder, [rows[row] for row in (0, 2, 1, 3, 4, 6, 5, 7)])


TAGS = 1 << 11


@_lanes(_vector, types.int32)
def tag(builder: Any, value: Any, start: Any) -> Any:
    """Write start, start + 1, ... into the lowest bits of non-negative lanes.

    The values keep their order to 1 part in 4096, become distinct, and a minimum tells where it was.
    A zero is raised a little, or it would become a slow denormal.
    """
    tiny = ir.Constant(_FLOATS, [2.0**-100] * LANES)
    bits = builder.bitcast(builder.fadd(value, tiny), _INTEGERS)
    tags = builder.add(_splat(builder, start), ir.Constant(_INTEGERS, list(range(LANES))))
    kept = builder.and_(bits, ir.Constant(_INTEGERS, [-TAGS] * LANES))
    return builder.bitcast(builder.or_(kept, tags), _FLOATS)


@_primitive(types.intp, _vector)
def tag_of(builder: Any, value: Any) -> Any:
    """The tag of the first lane."""
    bits = builder.extract_element(builder.bitcast(value, _INTEGERS), ir.IntType(32)(0))
    return builder.zext(builder.and_(bits, bits.type(TAGS - 1)), ir.IntType(64))


@inline
def minimum(a: Vector, b: Vector) -> Vector:
    return where_less(a, b, a, b)


@inline
def maximum(a: Vector, b: Vector) -> Vector:
    return where_less(b, a, a, b)


@inline
def lowest(value: Vector) -> Vector:
    """The least lane, in every lane."""
    value = minimum(value, exchange(value, 4))
    value = minimum(value, exchange(value, 2))
    return minimum(value, exchange(value, 1))


@inline
def total(value: Vector) -> Vector:
    """The sum of the lanes, in every lane."""
    value = value + exchange(value, 4)
    value = value + exchange(value, 2)
    return value + exchange(value, 1)


@inline
def load_block(array: Any, at: int, stride: int) -> Block:
    return (
        load(array, at),
        load(array, at + stride),
        load(array, at + 2 * stride),
        load(array, at + 3 * stride),
        load(array, at + 4 * stride),
        load(array, at + 5 * stride),
        load(array, at + 6 * stride),
        load(array, at + 7 * stride),
    )


@inline
def scale_block(block: Block, factors: Any, at: int, stride: int) -> Block:
    """Each vector times one element of an array."""
    return (
        block[0] * broadcast(factors, at),
        block[1] * broadcast(factors, at + stride),
        block[2] * broadcast(factors, at + 2 * stride),
        block[3] * broadcast(factors, at + 3 * stride),
        block[4] * broadcast(factors, at + 4 * stride),
        block[5] * broadcast(factors, at + 5 * stride),
        block[6] * broadcast(factors, at + 6 * stride),
        block[7] * broadcast(factors, at + 7 * stride),
    )


@inline
def blend(a: Block, of_a: Vector, b: Block, of_b: Vector) -> Block:
    return (
        fma(a[0], of_a, b[0] * of_b),
        fma(a[1], of_a, b[1] * of_b),
        fma(a[2], of_a, b[2] * of_b),
        fma(a[3], of_a, b[3] * of_b),
        fma(a[4], of_a, b[4] * of_b),
        fma(a[5], of_a, b[5] * of_b),
        fma(a[6], of_a, b[6] * of_b),
        fma(a[7], of_a, b[7] * of_b),
    )


@inline
def store_block(array: Any, at: int, stride: int, block: Block) -> None:
    store(array, at, block[0])
    store(array, at + stride, block[1])
    store(array, at + 2 * stride, block[2])
    store(array, at + 3 * stride, block[3])
    store(array, at + 4 * stride, block[4])
    store(array, at + 5 * stride, block[5])
    store(array, at + 6 * stride, block[6])
    store(array, at + 7 * stride, block[7])
