"""Arithmetic on eight paths at once, for Numba loops to call.

A function under ``vectorised`` runs once, while its caller is compiled, and each operator in it writes one LLVM vector
instruction. LLVM fits those to the processor. Left to itself, it would not turn look-ups or transpositions into vector
instructions, and it would take seconds to find the others.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8

_REAL = ir.DoubleType()
_WORD = ir.IntType(64)
_LANE_NUMBER = ir.IntType(32)


def _operator(of_words: str, of_reals: str = "") -> Callable[["Lanes", Any], "Lanes"]:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        operands = self.paired(other)
        if self.is_real:
            return self.holding(getattr(self.builder, of_reals)(*operands, flags=["contract"]))
        return self.holding(getattr(self.builder, of_words)(*operands))

    return apply


def _comparison(symbol: str) -> Callable[["Lanes", Any], "Lanes"]:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        compare = self.builder.fcmp_ordered if self.is_real else self.builder.icmp_unsigned
        return self.holding(compare(symbol, *self.paired(other)))

    return apply


class Lanes:
    """A float64, an unsigned 64-bit word or a truth value in each lane; or one that all the lanes share."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.is_shared = not isinstance(value.type, ir.VectorType)
        self.kind = value.type if self.is_shared else value.type.element
        self.is_real = self.kind == _REAL

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__ = _operator("sub", "fsub")
    __and__ = _operator("and_")
    __or__ = _operator("or_")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("lshr")
    __lt__ = _comparison("<")
    __gt__ = _comparison(">")

    def __rsub__(self, other: float) -> "Lanes":
        return self.like(other) - self

    def holding(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)

    def like(self, other: Any) -> "Lanes":
        """A Python number as one of this kind."""
        return other if isinstance(other, Lanes) else self.holding(self.kind(other))

    def paired(self, other: Any) -> tuple[Any, Any]:
        other = self.like(other)
        return (self.value, other.value) if self.is_shared and other.is_shared else (self.spread(), other.spread())

    def spread(self) -> Any:
        if not self.is_shared:
            return self.value
        first = self.builder.insert_element(ir.VectorType(self.kind, LANES)(None), self.value, _LANE_NUMBER(0))
        return _shuffled(self.builder, first, first, [0] * LANES)

    def only_if(self, condition: "Lanes", otherwise: Any) -> "Lanes":
        return self.holding(self.builder.select(condition.spread(), self.spread(), self.like(otherwise).spread()))

    def at_most(self, limit: Any) -> "Lanes":
        return self.only_if(self < limit, limit)

    def at_least(self, limit: Any) -> "Lanes":
        return self.only_if(self > limit, limit)

    def reinterpreted(self) -> "Lanes":
        """The bits of reals as words, or those of words as reals."""
        return self.holding(self.builder.bitcast(self.spread(), ir.VectorType(_WORD if self.is_real else _REAL, LANES)))

    def nans(self) -> "Lanes":
        """A shared word, with a bit for each lane that is NaN."""
        is_nan = self.builder.fcmp_unordered("uno", self.value, self.value)
        return self.holding(self.builder.zext(self.builder.bitcast(is_nan, ir.IntType(LANES)), _WORD))

    def as_address(self) -> "Memory":
        """Of float64 entries, which the caller must keep alive."""
        return Memory(self.builder, self.builder.inttoptr(self.value, _REAL.as_pointer()))


class Memory:
    """A contiguous array, taken flat. ``array[j]`` are the lanes from entry j on, and no bounds are checked."""

    def __init__(self, builder: Any, data: Any) -> None:
        self._builder = builder
        self._data = data
        self._kind = data.type.pointee

    def _address(self, index: Lanes, count: int) -> Any:
        entry = self._builder.gep(self._data, [index.value])
        return self._builder.bitcast(entry, ir.VectorType(self._kind, count).as_pointer())

    def __getitem__(self, index: Lanes) -> Lanes:
        return index.holding(self._builder.load(self._address(index, LANES), align=1))

    def __setitem__(self, index: Lanes, lanes: Lanes) -> None:
        value = lanes.spread()
        if self._kind == ir.FloatType():
            value = self._builder.fptrunc(value, ir.VectorType(self._kind, LANES))
        self._builder.store(value, self._address(index, LANES), align=1)

    def entry(self, index: Lanes) -> Lanes:
        return index.holding(self._builder.load(self._builder.gep(self._data, [index.value])))

    def set_entry(self, index: Lanes, shared: Lanes) -> None:
        self._builder.store(shared.value, self._builder.gep(self._data, [index.value]))

    def fours(self, places: "Memory", j: Lanes) -> list[Lanes]:
        """``self[places[j] + k]`` for k from 0 to 3. That is one load a lane, and then a transposition."""
        builder = self._builder
        loaded = [builder.load(self._address(places.entry(j + lane), 4), align=1) for lane in range(LANES)]
        joined = [_shuffled(builder, loaded[lane], loaded[lane + 4], range(LANES)) for lane in range(4)]
        return transposed([j.holding(value) for value in joined])

    def add_four(self, index: Lanes, terms: Sequence[Lanes]) -> None:
        """Adds up to four shared reals to the entries from ``index`` on, in one instruction."""
        builder = self._builder
        added = ir.VectorType(_REAL, 4)(None)
        for lane, term in enumerate(terms):
            added = builder.insert_element(added, term.value, _LANE_NUMBER(lane))
        address = self._address(index, 4)
        builder.store(builder.fadd(builder.load(address, align=1), added), address, align=1)


class Variable:
    """A value that is carried from one turn of a loop to the next."""

    def __init__(self, first: Lanes) -> None:
        self._builder = first.builder
        self._address = cgutils.alloca_once_value(first.builder, first.value)

    def get(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._address))

    def set(self, lanes: Lanes) -> None:
        self._builder.store(lanes.value, self._address)


def _shuffled(builder: Any, one: Any, other: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(one, other, ir.VectorType(_LANE_NUMBER, len(lanes))(list(lanes)))


def transposed(rows: Sequence[Lanes]) -> list[Lanes]:
    """Of eight rows; or of each half of four. Each round swaps the off-diagonal corners of ever larger squares."""
    builder = rows[0].builder
    values = [row.value for row in rows]
    for span in (1, 2, 4)[: len(rows).bit_length() - 1]:
        upper = [LANES + lane - span if lane & span else lane for lane in range(LANES)]
        lower = [lane + span for lane in upper]
        for i in (i for i in range(len(rows)) if not i & span):
            pair = values[i], values[i + span]
            values[i] = _shuffled(builder, *pair, upper)
            values[i + span] = _shuffled(builder, *pair, lower)
    return [Lanes(builder, value) for value in values]


def groups(size: Lanes, step: int = LANES) -> Iterator[Lanes]:
    """The compiled loop over ``range(0, size, step)``. The last group of lanes may pass ``size``."""
    with cgutils.for_range_slice(size.builder, _WORD(0), size.value, _WORD(step)) as (index, _):
        yield size.holding(index)


def vectorised(function: Callable[..., None]) -> Any:
    """Arrays arrive as ``Memory``, and float64 or 64-bit integers as shared ``Lanes``."""
    signature = inspect.signature(function)

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        arguments: list[Lanes | Memory] = []
        for kind, value in zip(call.args, values, strict=True):
            if isinstance(kind, types.Array):
                assert kind.layout == "C"
                arguments.append(Memory(builder, context.make_array(kind)(context, builder, value).data))
            else:
                arguments.append(Lanes(builder, value))
        function(*arguments)
        return context.get_dummy_value()

    def typed(_context: Any, *kinds: Any) -> Any:
        return types.void(*map(types.unliteral, kinds)), generate

    # Numba reads the names of the arguments, and expects its own context first.
    names = ["_context", *signature.parameters]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    typed.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return intrinsic(typed)
