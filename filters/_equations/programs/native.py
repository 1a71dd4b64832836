"""Compiles a program to machine code with LLVM, for a pack of cells or for one.

LLVM is given the steps directly. That takes milliseconds, so there is no cache on disk to go stale.
"""

import ctypes
import functools
import struct
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm

from filters._equations.programs.operations import ON_TABLES
from filters._equations.programs.program import LEAVES, Program, Step, operands

# void field(Lanes *t, Lanes *x, double *params, Lanes *out, int64 pack)
FIELD_ARGUMENTS = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_SIGNATURE = "(ptr noalias %t, ptr noalias %x, ptr noalias %param, ptr noalias %out, i64 %pack)"
_STEPS_PER_FUNCTION = 400  # LLVM's time grows faster than the length of a function

_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "isnan": "uno"}
# Both return a float for one lane. `search` bisects, and `take` keeps its index inside the table.
_TABLE_FUNCTIONS = """
define internal double @search(ptr %table, i64 %size, double %x) nounwind {
start: br label %test
test:
  %low = phi i64 [0, %start], [%new_low, %halve]
  %high = phi i64 [%size, %start], [%new_high, %halve]
  %open = icmp ult i64 %low, %high
  br i1 %open, label %halve, label %done
halve:
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %next = add i64 %middle, 1
  %place = getelementptr double, ptr %table, i64 %middle
  %entry = load double, ptr %place
  %passed = fcmp ole double %entry, %x
  %new_low = select i1 %passed, i64 %next, i64 %low
  %new_high = select i1 %passed, i64 %high, i64 %middle
  br label %test
done:
  %count = uitofp i64 %low to double
  ret double %count
}
define internal double @take(ptr %table, i64 %size, double %x) nounwind {
  %last = sub i64 %size, 1
  %bound = uitofp i64 %last to double
  %positive = fcmp ogt double %x, 0.0
  %raised = select i1 %positive, double %x, double 0.0
  %inside = fcmp olt double %raised, %bound
  %clipped = select i1 %inside, double %raised, double %bound
  %index = fptoui double %clipped to i64
  %place = getelementptr double, ptr %table, i64 %index
  %entry = load double, ptr %place
  ret double %entry
}"""
_LOCK = threading.Lock()

# Whether x differs between lanes, and t; and how many parameters each lane has of its own, laid out as (pack, param).
Variation = tuple[bool, bool, int]


@dataclass(frozen=True)
class Compiled:
    address: int
    out_size: int  # the slots, then room for values that pass from one function to the next
    _engine: Any  # owns the machine code


@functools.lru_cache(maxsize=256)
def compile_program(
    program: Program,
    slots: tuple[int, ...],
    size: int,
    width: int,
    variation: Variation = (False, False, 0),
    *,
    seldom: bool = False,
) -> Compiled:
    """Machine code that writes output i to out[slots[i]], and leaves the rest of out[:size] alone.

    A function of what is the same in all lanes is called once for all. Code that `seldom` runs is not optimised,
    which compiles it several times as fast, to the same bits.
    """
    declarations, text, size = _function("field", program, slots, size, width, variation)
    return compile_source("\n".join([*sorted(declarations), *text]), size, seldom)


def compile_programs(programs: Sequence[Program], width: int, variation: Variation) -> list[Compiled]:
    """Several that seldom run, with their outputs in order. Together, since each engine of LLVM's takes 0.75 MB."""
    functions = [
        _function(f"field{i}", program, range(len(program.outputs)), len(program.outputs), width, variation)
        for i, program in enumerate(programs)
    ]
    declarations = sorted(set().union(*(own for own, _, _ in functions)))
    engine = _engine("\n".join([*declarations, *(line for _, text, _ in functions for line in text)]), seldom=True)
    return [Compiled(engine.get_function_address(f"field{i}"), size, engine) for i, (*_, size) in enumerate(functions)]


@functools.lru_cache(maxsize=256)
def compile_source(source: str, out_size: int, seldom: bool = False) -> Compiled:
    """LLVM's text, with a function called `field`."""
    engine = _engine(source, seldom)
    return Compiled(engine.get_function_address("field"), out_size, engine)


def _engine(source: str, seldom: bool) -> Any:
    with _LOCK:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=int(not seldom), jit=True
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
        engine.finalize_object()
        return engine


def _function(
    name: str, program: Program, slots: Sequence[int], size: int, width: int, variation: Variation
) -> tuple[set[str], list[str], int]:
    """What it needs declared, its lines, and the room that it needs in `out`."""
    steps, stores = program.steps, dict[int, list[int]]()
    for position, slot in zip(program.outputs, slots, strict=True):
        stores.setdefault(position, []).append(slot)
    per_cell: set[int] = set()  # the other steps are the same in every lane
    varies = dict(zip(("x", "t", "param"), variation, strict=True))
    for position, step in enumerate(steps):
        if varies.get(step[0]) or not per_cell.isdisjoint(operands(step)):
            per_cell.add(position)
        for source in operands(step):
            elsewhere = source // _STEPS_PER_FUNCTION != position // _STEPS_PER_FUNCTION
            if elsewhere and steps[source][0] not in LEAVES and source not in stores:
                stores[source], size = [size], size + 1

    text, calls, declarations = [], [], set()
    for start in range(0, len(steps), _STEPS_PER_FUNCTION):
        body = _Body(name, steps, stores, per_cell, width, variation[2])
        for position in range(start, min(start + _STEPS_PER_FUNCTION, len(steps))):
            body.compute(position)
        part = name if len(steps) <= _STEPS_PER_FUNCTION else f"{name}.part{start}"
        text += [f"define void @{part}{_SIGNATURE} nounwind {{", *body.lines, "ret void }"]
        calls.append(f"call void @{part}{_SIGNATURE}")
        declarations |= body.declarations
    if len(calls) > 1:
        text += [f"define void @{name}{_SIGNATURE} nounwind {{", *calls, "ret void }"]
    return declarations, text, size


class _Body:
    """The text of one function."""

    def __init__(
        self, name: str, steps: Sequence[Step], stores: dict[int, list[int]], per_cell: set[int], width: int,
        own_params: int,
    ) -> None:  # fmt: skip
        self.name, self.steps, self.stores, self.per_cell, self.width = name, steps, stores, per_cell, width
        self.type, self.mask = f"<{width} x double>", f"<{width} x i1>"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.values: dict[int, str] = {}
        self.own_params = own_params
        if own_params:
            self.lines += [
                f"%first = mul i64 %pack, {own_params}",
                f"%own = getelementptr {self.type}, ptr %param, i64 %first",
            ]

    def compute(self, position: int) -> None:
        step = self.steps[position]
        if step[0] not in LEAVES:
            self.values[position] = self._operation(step)
        for slot in self.stores.get(position, ()):
            value = self._value(position)
            self.lines.append(f"store {self.type} {value}, ptr {self._element('out', slot)}, align 8")

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _element(self, array: str, index: int) -> str:
        return self._emit(f"getelementptr {'double' if array == 'param' else self.type}, ptr %{array}, i64 {index}")

    def _constant(self, value: float) -> str:
        return "<" + ", ".join([_double(value)] * self.width) + ">"

    def _spread(self, vector: str) -> str:
        """Lane 0 in every lane."""
        pair = f"{self.type} {vector}, {self.type} poison"
        return self._emit(f"shufflevector {pair}, <{self.width} x i32> zeroinitializer")

    def _value(self, position: int) -> str:
        if position not in self.values:
            self.values[position] = self._load(position)
        return self.values[position]

    def _load(self, position: int) -> str:
        name, index = self.steps[position][0], self.steps[position][-1]
        if name == "const":
            return self._constant(index)
        if name == "t":
            return self._emit(f"load {self.type}, ptr %t, align 8")
        if name == "param" and self.own_params:
            return self._emit(f"load {self.type}, ptr {self._element('own', index)}, align 8")
        if name == "param":
            scalar = self._emit(f"load double, ptr {self._element(name, index)}")
            return self._spread(self._emit(f"insertelement {self.type} poison, double {scalar}, i32 0"))
        address = self._element("x", index) if name == "x" else self._element("out", self.stores[position][0])
        return self._emit(f"load {self.type}, ptr {address}, align 8")

    def _operation(self, step: Step) -> str:
        if step[0] in ON_TABLES:
            return self._on_table(*step)
        name, values = step[0], [self._value(position) for position in step[1:]]
        zero, a, b = self._constant(0.0), values[0], values[-1]
        if name in _INSTRUCTIONS:
            return self._arithmetic(name, a, b)
        if name in _INTRINSICS:
            return self._intrinsic(name, a)
        if name == "neg":
            return self._emit(f"fneg {self.type} {a}")
        if name == "scale":
            return self._select("oeq", a, zero, zero, self._arithmetic("mul", a, b))
        if name in _COMPARISONS:
            return self._select(_COMPARISONS[name], a, b, self._constant(1.0), zero)
        if name == "where":
            return self._select("une", a, zero, values[1], b)
        if name == "mod":  # C's remainder has the sign of a, and Python's that of b
            rest = self._emit(f"frem {self.type} {a}, {b}")
            moved = self._arithmetic("add", rest, b)
            above, below = (self._select(side, rest, zero, moved, rest) for side in ("olt", "ogt"))
            return self._arithmetic("add", self._select("ogt", b, zero, above, below), zero)
        if name == "sign":
            below = self._select("olt", a, zero, self._constant(-1.0), a)
            return self._select("ogt", a, zero, self._constant(1.0), below)
        if name in ("min", "max"):  # NaN in either argument is passed on
            return self._select("uno", a, a, a, self._select("olt" if name == "min" else "ogt", a, b, a, b))
        if name == "pow" and self.steps[step[2]] in [("const", k + 0.5) for k in range(-4, 4)]:
            return self._half_integer_power(a, self.steps[step[2]][1])
        self.declarations.add(f"declare double @{name}({', '.join(['double'] * len(values))}) nounwind")
        return self._by_lane(name, step[1:])

    def _on_table(self, name: str, table: int, position: int) -> str:
        entries = self.steps[table][1]
        if table not in self.values:
            self.values[table] = f"@{self.name}.table{table}"
            content = ", ".join(map(_double, entries))
            self.declarations.add(f"{self.values[table]} = private constant [{len(entries)} x double] [{content}]")
        self.declarations.add(_TABLE_FUNCTIONS)
        return self._by_lane(name, (position,), f"ptr {self.values[table]}, i64 {len(entries)}, ")

    def _arithmetic(self, name: str, a: str, b: str) -> str:
        return self._emit(f"{_INSTRUCTIONS[name]} {self.type} {a}, {b}")

    def _intrinsic(self, name: str, a: str) -> str:
        function = f"{self.type} @llvm.{_INTRINSICS[name]}.v{self.width}f64"
        self.declarations.add(f"declare {function}({self.type})")
        return self._emit(f"call {function}({self.type} {a})")

    def _select(self, comparison: str, a: str, b: str, if_true: str, if_false: str) -> str:
        mask = self._emit(f"fcmp {comparison} {self.type} {a}, {b}")
        return self._emit(f"select {self.mask} {mask}, {self.type} {if_true}, {self.type} {if_false}")

    def _half_integer_power(self, base: str, exponent: float) -> str:
        """The r^1.5 of gravity, by a square root: that is one instruction, and `pow` a call for each cell."""
        result = self._intrinsic("sqrt", base)
        for _ in range(int(abs(exponent))):
            result = self._arithmetic("mul", result, base)
        return result if exponent > 0 else self._arithmetic("div", self._constant(1.0), result)

    def _by_lane(self, name: str, positions: Step, first_arguments: str = "") -> str:
        """Call a function of floats, such as the C library's: once, if all lanes would give it the same."""
        values, result = [self._value(position) for position in positions], "poison"
        same = self.per_cell.isdisjoint(positions)
        for lane in range(1 if same else self.width):
            arguments = [self._emit(f"extractelement {self.type} {value}, i32 {lane}") for value in values]
            scalar = self._emit(f"call double @{name}({first_arguments}{', '.join(f'double {a}' for a in arguments)})")
            result = self._emit(f"insertelement {self.type} {result}, double {scalar}, i32 {lane}")
        return self._spread(result) if same else result


def _double(value: float) -> str:
    return f"double 0x{struct.pack('>d', value).hex()}"
