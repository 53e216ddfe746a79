"""A numba SIMD vector type with one float32 lane for each of `LANE_COUNT` reefs, and its LLVM intrinsics.

Arithmetic on this type compiles to vector instructions, so the kernel can be written as the step of a single reef.
Auto-vectorisation is not reliable enough: it falls back to scalar code, many times slower, whenever it cannot prove
that two rows do not alias.
"""

import operator
import platform
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import models, register_model

LANE_COUNT = 32  # four AVX2 registers per vector, so that two classes' accumulators fit in the 16 registers

SimdVector = Any  # for annotations only: the real type exists only in compiled code
intrinsic: Any = extending.intrinsic  # untyped, because callers omit the typing-context argument

_VECTOR = ir.VectorType(ir.FloatType(), LANE_COUNT)
_NEGATIVE_ZERO = _VECTOR([-0.0] * LANE_COUNT)  # the exact additive identity, so LLVM eliminates the addition
_CONTRACT_FLAGS = ("contract",)
_INT = ir.IntType(32)
_CACHE_LINE_BYTES = 64
MAX_UNROLLED_BANDWIDTH = 16  # covers the bandwidth of most growth matrices
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FTZ_DAZ_BITS = 0x8040  # x86's flush-to-zero and denormals-are-zero bits


class _SimdVectorType(types.Type):
    pass


_vector_type = _SimdVectorType("Lanes")


@register_model(_SimdVectorType)
class _SimdVectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _to_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """Broadcast a scalar to every lane. A vector is returned unchanged."""
    if numba_type == _vector_type:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first_lane = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first_lane, first_lane, ir.VectorType(ir.IntType(32), LANE_COUNT)(None))


def _emit_row_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    row_start = builder.gep(array.data, [builder.mul(row, row.type(LANE_COUNT))])
    return builder.bitcast(row_start, _VECTOR.as_pointer())


def _is_contiguous_float32(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Load row `row` of a contiguous float32 array with `LANE_COUNT` columns. There is no bounds check."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _emit_row_address(context, builder, signature, arguments)
        return builder.load(address, align=4, typ=_VECTOR)

    return (_vector_type(array, row), emit) if _is_contiguous_float32(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Store `value` in row `row`, with the same layout as `load`. There is no bounds check."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _emit_row_address(context, builder, signature, arguments), align=4)

    return (types.void(array, row, _vector_type), emit) if _is_contiguous_float32(array) else None


@intrinsic
def multiply_band_pair(_: Any, array: Any, row: Any, factors: Any, width: Any) -> Any:
    """Compute sum(factors[d, c] * array[row - d] for 2 <= d < width) for both columns c of `factors`.

    The loop is fully unrolled with an exit after each d, because loop overhead would dominate at this length.
    The caller must add any terms with d >= `MAX_UNROLLED_BANDWIDTH`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (array_value, row_value, factors_value, width_value), sums = arguments, [_NEGATIVE_ZERO] * 2
        row_address = _emit_row_address(context, builder, types.void(array, row), (array_value, row_value))
        first_factor = context.make_array(factors)(context, builder, factors_value).data
        exit_block, exits = builder.append_basic_block(), []
        for offset in range(2, MAX_UNROLLED_BANDWIDTH):
            exits.append((list(sums), builder.block))
            next_block = builder.append_basic_block()
            builder.cbranch(builder.icmp_signed(">", width_value, width_value.type(offset)), next_block, exit_block)
            builder.position_at_end(next_block)
            source_row = builder.load(builder.gep(row_address, [_INT(-offset)]), align=4, typ=_VECTOR)
            for column in 0, 1:
                factor = builder.load(builder.gep(first_factor, [_INT(2 * offset + column)]))
                factor_vector = _to_vector(context, builder, factor, types.float32)
                term = builder.fmul(factor_vector, source_row, flags=_CONTRACT_FLAGS)
                sums[column] = builder.fadd(sums[column], term, flags=_CONTRACT_FLAGS)
        exits.append((sums, builder.block))
        builder.branch(exit_block)
        builder.position_at_end(exit_block)
        results = [builder.phi(_VECTOR) for _ in sums]
        for (values, block), column in product(exits, (0, 1)):
            results[column].add_incoming(values[column], block)
        return context.make_tuple(builder, signature.return_type, results)

    pair_type = types.UniTuple(_vector_type, 2)
    return (pair_type(array, row, factors, width), emit) if _is_contiguous_float32(array) else None


@intrinsic
def is_any_greater(_: Any, values: Any, limit: Any) -> Any:
    """Return whether any lane of `values` exceeds `limit`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.fcmp_ordered(">", arguments[0], _to_vector(context, builder, arguments[1], limit))
        bits = builder.bitcast(mask, ir.IntType(LANE_COUNT))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(values, limit), emit


@intrinsic
def transpose(_: Any, source: Any, target: Any) -> Any:
    """Transpose the first `LANE_COUNT` rows of `source` into `target`, in 8 x 8 tiles."""
    tile_size = 8
    tile_row_type = ir.VectorType(ir.FloatType(), tile_size)

    def swap_index_bit(builder: Any, rows: list[Any], bit: int) -> list[Any]:
        """Permute a tile by exchanging `bit` of the row index with the same bit of the column index."""
        low_mask = [tile_size + i - bit if i & bit else i for i in range(tile_size)]
        masks = [ir.VectorType(_INT, tile_size)([i + shift for i in low_mask]) for shift in (0, bit)]
        return [builder.shuffle_vector(rows[r & ~bit], rows[r | bit], masks[bool(r & bit)]) for r in range(tile_size)]

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def emit_tile_address(argument_index: int, row: int, column: int) -> Any:
            array = context.make_array(signature.args[argument_index])(context, builder, arguments[argument_index])
            element_address = builder.gep(array.data, [_INT(row * LANE_COUNT + column)])
            return builder.bitcast(element_address, tile_row_type.as_pointer())

        for tile_row, tile_column in product(range(0, LANE_COUNT, tile_size), repeat=2):
            rows = [
                builder.load(emit_tile_address(0, tile_row + i, tile_column), align=4, typ=tile_row_type)
                for i in range(tile_size)
            ]
            for bit in 1, 2, 4:
                rows = swap_index_bit(builder, rows, bit)
            for i, row in enumerate(rows):
                builder.store(row, emit_tile_address(1, tile_column + i, tile_row), align=4)

    is_supported = _is_contiguous_float32(source) and _is_contiguous_float32(target)
    return (types.void(source, target), emit) if is_supported else None


def _emit_void_call(builder: Any, name: str, *arguments: Any) -> None:
    function_type = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Prefetch a row into the CPU cache. An out-of-bounds `row` is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _emit_row_address(context, builder, signature, arguments)
        row_start = builder.bitcast(address, cgutils.voidptr_t)
        for offset in range(0, 4 * LANE_COUNT, _CACHE_LINE_BYTES):
            cache_line = builder.gep(row_start, [_INT(offset)])
            _emit_void_call(builder, "llvm.prefetch.p0", cache_line, _INT(0), _INT(2), _INT(1))

    return (types.void(array, row), emit) if _is_contiguous_float32(array) else None


def _emit_float_mode_update(builder: Any, update: Callable[[Any], Any]) -> Any:
    """Apply `update` to the x86 MXCSR register and return its previous value. Other processors are unaffected."""
    if not _IS_X86:
        return _INT(0)
    slot = cgutils.alloca_once(builder, _INT)
    _emit_void_call(builder, "llvm.x86.sse.stmxcsr", builder.bitcast(slot, cgutils.voidptr_t))
    previous_mode = builder.load(slot)
    builder.store(update(previous_mode), slot)
    _emit_void_call(builder, "llvm.x86.sse.ldmxcsr", builder.bitcast(slot, cgutils.voidptr_t))
    return previous_mode


@intrinsic
def enable_flush_to_zero(_: Any) -> Any:
    """Flush denormal numbers to zero in this thread, because x86 processes them very slowly.

    Returns:
        The previous floating-point mode, for `restore_float_mode`.
    """
    return types.int32(), lambda _, builder, *__: _emit_float_mode_update(
        builder, lambda mode: builder.or_(mode, _INT(_FTZ_DAZ_BITS))
    )


@intrinsic
def restore_float_mode(_: Any, mode: Any) -> Any:
    """Restore the floating-point mode that `enable_flush_to_zero` returned."""
    return types.int32(types.int32), lambda _, builder, __, arguments: _emit_float_mode_update(
        builder, lambda _: arguments[0]
    )


@intrinsic
def zeros(_: Any) -> Any:
    """Return a vector with zero in every lane."""
    return _vector_type(), lambda *_: _VECTOR(None)


def _build_elementwise_intrinsic(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """Build an elementwise binary intrinsic that broadcasts scalar operands."""

    @intrinsic
    def function(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return instruction(builder, *(_to_vector(context, builder, *pair) for pair in pairs))

        return _vector_type(left, right), emit

    return function


lane_minimum = _build_elementwise_intrinsic(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
lane_maximum = _build_elementwise_intrinsic(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
mask_greater = _build_elementwise_intrinsic(  # 1 in lanes where a > b, otherwise 0
    lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _VECTOR)
)


def _register_operator(operators: list[Any], instruction: str) -> None:
    """Register typing and lowering for `operators` directly, because `overload` would compile a function per use."""

    class Operator(templates.AbstractTemplate):
        def generic(self, arguments: tuple[Any, ...], _: dict[str, Any]) -> Any:
            return _vector_type(*map(types.unliteral, arguments)) if _vector_type in arguments else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        operands = (_to_vector(context, builder, *pair) for pair in pairs)
        return getattr(builder, instruction)(*operands, flags=_CONTRACT_FLAGS)

    for python_operator in operators:
        templates.infer_global(python_operator)(Operator)
        for pair in (
            (_SimdVectorType, _SimdVectorType),
            (_SimdVectorType, types.Number),
            (types.Number, _SimdVectorType),
        ):
            extending.lower_builtin(python_operator, *pair)(emit)


_register_operator([operator.add, operator.iadd], "fadd")
_register_operator([operator.sub, operator.isub], "fsub")
_register_operator([operator.mul], "fmul")
_register_operator([operator.truediv], "fdiv")


@intrinsic
def flatten_view(_: Any, array: Any) -> Any:
    """Return a 1-D view of a contiguous array, like `array.reshape(-1)`, which numba is slow to compile."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(signature.return_type)(context, builder)
        layout = {"shape": [source.nitems], "strides": [source.itemsize], "itemsize": source.itemsize}
        context.populate_array(view, data=source.data, meminfo=None, **layout)
        return view._getvalue()

    return (array.copy(ndim=1)(array), emit) if array.layout == "C" else None


@intrinsic
def sum_lanes(_: Any, values: Any) -> Any:
    """Sum the lanes by pairwise reduction, and return a float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, count = arguments[0], LANE_COUNT
        while count := count // 2:
            masks = (ir.VectorType(_INT, count)([*range(start, start + count)]) for start in (0, count))
            total = builder.fadd(*(builder.shuffle_vector(total, total, mask) for mask in masks))
        return builder.fpext(builder.extract_element(total, _INT(0)), ir.DoubleType())

    return types.float64(_vector_type), emit
