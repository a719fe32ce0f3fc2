"""Explicit vectors and raw pointers for kernels.

A vector is 64 bytes in LLVM's portable form: one register with AVX-512, two with AVX2, four with
NEON. Kernels use pointers, not arrays, since an array costs a sign test at each index and an
atomic reference count at each call. Their callers answer for the bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

VECTOR_BYTES = 64
_INT32 = ir.IntType(32)


def intrinsic(typer: Callable[..., Any]) -> Any:
    """Numba's decorator, without the typing context in the signature that mypy sees."""
    return extending.intrinsic(typer)


def lane_count(scalar: Any) -> int:
    """How many of a Numba float type fill a vector."""
    return VECTOR_BYTES * 8 // scalar.bitwidth


class Vector(types.Type):
    """Numba's type for one vector of floats."""

    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"Vector({scalar})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.scalar).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, lane_count(vector.scalar)))


class Emitter:
    """Writes vector instructions for one float type."""

    def __init__(self, context: Any, builder: Any, scalar: Any, half: bool) -> None:
        self.builder = builder
        self.lanes = lane_count(scalar) // (2 if half else 1)
        self.align = scalar.bitwidth // 8
        self.type = ir.VectorType(context.get_value_type(scalar), self.lanes)
        self.suffix = f"v{self.lanes}f{scalar.bitwidth}"
        self.zero = ir.Constant(self.type, None)

    def at(self, base: Any, offset: Any) -> Any:
        offset = cgutils.intp_t(offset) if isinstance(offset, int) else offset
        return self.builder.gep(base, [offset], inbounds=True)

    def _address(self, base: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.at(base, offset), self.type.as_pointer())

    def load(self, base: Any, offset: Any) -> Any:
        return self.builder.load(self._address(base, offset), align=self.align)

    def store(self, base: Any, offset: Any, vector: Any) -> None:
        self.builder.store(vector, self._address(base, offset), align=self.align)

    def splat(self, scalar: Any) -> Any:
        single = self.builder.insert_element(self.zero, scalar, _INT32(0))
        first = ir.Constant(ir.VectorType(_INT32, self.lanes), None)
        return self.builder.shuffle_vector(single, single, first)

    def call(self, name: str, *vectors: Any) -> Any:
        signature = ir.FunctionType(self.type, [self.type] * len(vectors))
        name = f"llvm.{name}.{self.suffix}"
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, signature, name), vectors
        )

    def total(self, vector: Any) -> Any:
        lanes = self.lanes
        while lanes > 1:
            lanes //= 2
            halves = (list(range(start, start + lanes)) for start in (0, lanes))
            masks = (ir.Constant(ir.VectorType(_INT32, lanes), half) for half in halves)
            low, high = (self.builder.shuffle_vector(vector, vector, mask) for mask in masks)
            vector = self.builder.fadd(low, high)
        return self.builder.extract_element(vector, _INT32(0))

    def totals(self, vectors: list[Any]) -> Any:
        """The total of each of `lanes` vectors, as one vector."""
        build, lanes = self.builder, self.lanes
        while gap := len(vectors) // 2:
            # Lanes whose bit `gap` is clear go on with a pair's first vector, others its second.
            own = [lane + lanes * bool(lane & gap) for lane in range(lanes)]
            picks = own, [lane ^ gap for lane in own]
            masks = [ir.Constant(ir.VectorType(_INT32, lanes), pick) for pick in picks]
            pairs = zip(vectors[:gap], vectors[gap:], strict=True)
            vectors = [build.fadd(*(build.shuffle_vector(*p, m) for m in masks)) for p in pairs]
        return vectors[0]

    def prefetch(self, address: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(self.builder.module, signature, "llvm.prefetch.p0")
        address = self.builder.bitcast(address, cgutils.voidptr_t)
        self.builder.call(hint, [address, _INT32(0), _INT32(3), _INT32(1)])


def operation(signature: Any, scalar: Any, emit: Callable[..., Any], half: bool = False) -> Any:
    """What `intrinsic` wants, from a function of an `Emitter` and the arguments."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        result = emit(Emitter(context, builder, scalar, half), *arguments)
        return context.get_dummy_value() if result is None else result

    return signature, generate


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The address of a contiguous array's first element.

    The array must come from Python: Numba frees a kernel's own at its last mention by name.
    """
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def advance(_: Any, base: Any, offset: Any) -> Any:
    """The address `offset` elements after `base`."""
    return base(base, types.intp), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def lanes_of(_: Any, base: Any) -> Any:
    """The elements in a vector, as a constant."""
    return types.intp(base), lambda *_: cgutils.intp_t(lane_count(base.dtype))


@intrinsic
def load(_: Any, base: Any, offset: Any) -> Any:
    return operation(Vector(base.dtype)(base, types.intp), base.dtype, Emitter.load)


@intrinsic
def store(_: Any, base: Any, offset: Any, vector: Any) -> Any:
    return operation(types.void(base, types.intp, vector), base.dtype, Emitter.store)


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the type that `like` points to."""
    signature = Vector(like.dtype)(like, like.dtype)
    return operation(signature, like.dtype, lambda emit, _, scalar: emit.splat(scalar))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    return operation(vector.scalar(vector), vector.scalar, Emitter.total)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return operation(a(a, a), a.scalar, lambda emit, x, y: emit.builder.fmul(x, y))


@intrinsic
def add_product(_: Any, c: Any, a: Any, b: Any) -> Any:
    """c + a * b"""
    return operation(c(c, c, c), c.scalar, lambda emit, z, x, y: emit.call("fmuladd", x, y, z))


@intrinsic
def subtract_product(_: Any, c: Any, a: Any, b: Any) -> Any:
    """c - a * b"""

    def generate(emit: Emitter, z: Any, x: Any, y: Any) -> Any:
        return emit.call("fmuladd", emit.builder.fneg(x), y, z)

    return operation(c(c, c, c), c.scalar, generate)


@intrinsic
def inverse_root(_: Any, a: Any, floor: Any) -> Any:
    """1 / sqrt(max(a, floor))"""

    def generate(emit: Emitter, x: Any, low: Any) -> Any:
        root = emit.call("sqrt", emit.call("maxnum", x, low))
        return emit.builder.fdiv(emit.splat(emit.type.element(1.0)), root)

    return operation(a(a, a), a.scalar, generate)


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    return operation(types.void(address), address.dtype, Emitter.prefetch)


@intrinsic
def narrowed(_: Any, like: Any, value: Any) -> Any:
    """`value` in the type that `like` points to. Numba would widen all that a double touches."""
    return like.dtype(like, like.dtype), lambda _, __, ___, arguments: arguments[1]
