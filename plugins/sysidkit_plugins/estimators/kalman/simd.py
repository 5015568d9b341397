"""Small matrix expressions for numba that compile to vector instructions, with no calls and no allocation.

Inside a kernel, ``X[:] = M + L @ R - S.T @ T`` becomes one loop. Each row of the result is held in vector registers
and built by fused multiply-adds of whole rows of the right-hand factors. Hence the rules:

- The target, plain terms and right-hand factors have rows padded with zeros to a multiple of their `lanes`.
- A left-hand factor is read entry by entry, so only it may be transposed or unpadded.
- The target may be one of the plain terms, but not a factor.

Nothing checks bounds. Where sizes are constants of the kernel, LLVM unrolls the loops and keeps scratch in registers.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, lower_getattr, models, register_model, type_callable

_DOUBLE, _INDEX, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_FIELDS = ("data", "rows", "columns", "row_step", "column_step")
_STACK_DOUBLES = 64


class Matrix(types.Type):  # type: ignore[misc]
    """A view of float64 memory."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.terms = ((False, (self,)),)
        super().__init__(f"SimdMatrix({lanes})")


class Sum(types.Type):  # type: ignore[misc]
    """An expression that is not yet evaluated. Each term is (negated, one or two factors)."""

    def __init__(self, terms: tuple[tuple[bool, tuple[Matrix, ...]], ...]) -> None:
        self.terms = terms
        super().__init__(f"SimdSum({terms})")


@register_model(Matrix)
class _MatrixModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, matrix: Matrix) -> None:
        super().__init__(
            manager, matrix, list(zip(_FIELDS, [types.CPointer(types.float64)] + [types.intp] * 4, strict=True))
        )


@register_model(Sum)
class _SumModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, total: Sum) -> None:
        factors = [factor for _, term in total.terms for factor in term]
        super().__init__(manager, total, [(f"factor{i}", factor) for i, factor in enumerate(factors)])


def _pack(builder: Any, *values: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, values)


def _fields(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, i) for i in range(len(value.type))]


def _factors(builder: Any, kind: Any, value: Any) -> list[Any]:
    return [value] if isinstance(kind, Matrix) else _fields(builder, value)


def _address(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    data, _, _, row_step, column_step = _fields(builder, matrix)
    offset = builder.add(builder.mul(row, row_step), builder.mul(column, column_step))
    return builder.gep(data, [offset], inbounds=True)


def _padded(builder: Any, columns: Any, lanes: int) -> Any:
    return builder.and_(builder.add(columns, _INDEX(lanes - 1)), _INDEX(-lanes))


@intrinsic(prefer_literal=True)
def view(_: Any, array: Any, index: Any, rows: Any, columns: Any, lanes: Any) -> Any:
    """The matrix number `index` in a contiguous array of padded matrices."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        number, height, width = arguments[1:4]
        step = _padded(builder, width, lanes.literal_value)
        start = builder.gep(data, [builder.mul(number, builder.mul(height, step))], inbounds=True)
        return _pack(builder, start, height, width, step, _INDEX(1))

    return Matrix(lanes.literal_value)(array, types.intp, types.intp, types.intp, lanes), emit


@intrinsic(prefer_literal=True)
def scratch(_: Any, spare: Any, slot: Any, rows: Any, columns: Any, lanes: Any) -> Any:
    """An uninitialised matrix: on the stack if it is small, and else in the row `slot` of the array `spare`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(spare)(context, builder, arguments[0])
        number, height, width = arguments[1:4]
        step = _padded(builder, width, lanes.literal_value)
        heap = builder.gep(array.data, [builder.mul(number, builder.extract_value(array.shape, 1))])
        stack = cgutils.alloca_once(builder, _DOUBLE, size=_STACK_DOUBLES)
        stack.align = 32
        small = builder.icmp_signed("<=", builder.mul(height, step), _INDEX(_STACK_DOUBLES))
        return _pack(builder, builder.select(small, stack, heap), height, width, step, _INDEX(1))

    return Matrix(lanes.literal_value)(spare, types.intp, types.intp, types.intp, lanes), emit


@intrinsic
def rows_of(_: Any, matrix: Any, start: Any, stop: Any) -> Any:
    """Rows `start` to `stop` - 1."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, first, last = arguments
        data = _address(builder, value, first, _INDEX(0))
        return _pack(builder, data, builder.sub(last, first), *_fields(builder, value)[2:])

    return matrix(matrix, types.intp, types.intp), emit


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = Matrix

    def generic_resolve(self, matrix: Matrix, name: str) -> Any:
        return matrix if name in ("T", "flat") else None


@lower_getattr(Matrix, "T")
def _transposed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    data, rows, columns, row_step, column_step = _fields(builder, value)
    return _pack(builder, data, columns, rows, column_step, row_step)


@lower_getattr(Matrix, "flat")
def _as_one_row(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    data, rows, _, row_step, column_step = _fields(builder, value)
    size = builder.mul(rows, row_step)
    return _pack(builder, data, _INDEX(1), size, size, column_step)


def _define(operation: Any, combine: Any) -> None:
    """Make a binary operator collect its operands into a `Sum`."""

    def typer(left: Any, right: Any) -> Any:
        return Sum(combine(left, right)) if isinstance(left, Matrix | Sum) and isinstance(right, Matrix | Sum) else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = zip(signature.args, arguments, strict=True)
        return _pack(builder, *(factor for kind, value in operands for factor in _factors(builder, kind, value)))

    type_callable(operation)(lambda context: typer)
    for left in (Matrix, Sum):
        for right in (Matrix, Sum):
            lower_builtin(operation, left, right)(emit)


_define(operator.matmul, lambda left, right: ((False, (left, right)),))
_define(operator.add, lambda left, right: left.terms + right.terms)
_define(operator.sub, lambda left, right: left.terms + tuple((not minus, term) for minus, term in right.terms))

type_callable(operator.getitem)(lambda _: lambda matrix, index: types.float64 if isinstance(matrix, Matrix) else None)
type_callable(operator.setitem)(
    lambda _: lambda matrix, index, value: types.none if isinstance(matrix, Matrix) else None
)


@lower_builtin(operator.getitem, Matrix, types.BaseTuple)
def _get_entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(builder, arguments[0], *_fields(builder, arguments[1])))


@lower_builtin(operator.setitem, Matrix, types.BaseTuple, types.Float)
def _set_entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(builder, arguments[0], *_fields(builder, arguments[1])))
    return context.get_dummy_value()


@lower_builtin(operator.setitem, Matrix, types.SliceType, types.Any)
def _evaluate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """``target[:] = value``, where the value is a `Sum`, a `Matrix` or a number."""
    (kind, _, value_kind), (target, _, value) = signature.args, arguments
    lanes = kind.lanes
    vector = ir.VectorType(_DOUBLE, lanes)
    is_number = isinstance(value_kind, types.Float)
    terms = []
    if not is_number:
        factors = iter(_factors(builder, value_kind, value))
        terms = [(minus, [next(factors) for _ in term]) for minus, term in value_kind.terms]
        assert all(term[-1].lanes == lanes for _, term in value_kind.terms), "operands are padded differently"

    def pointer(matrix: Any, row: Any, column: Any) -> Any:
        return builder.bitcast(_address(builder, matrix, row, column), vector.as_pointer())

    def spread(number: Any) -> Any:
        single = builder.insert_element(vector(ir.Undefined), number, _INT32(0))
        return builder.shuffle_vector(single, single, ir.VectorType(_INT32, lanes)([0] * lanes))

    def accumulate(minus: bool, addend: Any) -> None:
        builder.store((builder.fsub if minus else builder.fadd)(builder.load(total), addend, flags=["contract"]), total)

    total = cgutils.alloca_once(builder, vector)
    _, rows, columns, _, _ = _fields(builder, target)
    chunks = builder.lshr(_padded(builder, columns, lanes), _INDEX(lanes.bit_length() - 1))
    with cgutils.for_range(builder, rows) as row, cgutils.for_range(builder, chunks) as chunk:
        column = builder.mul(chunk.index, _INDEX(lanes))
        # Adding to -0.0 changes nothing, so LLVM drops that first addition.
        builder.store(spread(value) if is_number else vector([-0.0] * lanes), total)
        for minus, (*left, right) in terms:
            if not left:
                accumulate(minus, builder.load(pointer(right, row.index, column), align=8))
                continue
            with cgutils.for_range(builder, _fields(builder, left[0])[2]) as inner:
                weight = spread(builder.load(_address(builder, left[0], row.index, inner.index)))
                addend = builder.load(pointer(right, inner.index, column), align=8)
                accumulate(minus, builder.fmul(weight, addend, flags=["contract"]))
        builder.store(builder.load(total), pointer(target, row.index, column), align=8)
    return context.get_dummy_value()
