"""A kernel's grid, run one warp after another."""

import ctypes
import re
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.ptx.parsing import parse
from benchmarks.ptx.semantics import Lane
from jaxcon.native import machine

LANES, POISON = 32, 0xA5
_BUFFER_BITS, _MOST_OPERANDS = 40, 5
_FAULTS = {
    1: "an address outside every buffer",
    2: "a misaligned address",
    3: "a store to an operand",
    4: "a read-only load of a buffer that may be written",
    5: "an address that another thread has written",
}
_INSTRUCTION = np.dtype(
    [(name, np.int64) for name in ("function", "guard", "skips", "target", "issued", "lanes")]
    + [("operands", np.int64, _MOST_OPERANDS)]
)
_functions = {}


class DeviceFault(Exception):
    pass


def _addresses(text, names):
    engine = machine.load_object(machine.compile_text(text, machine.host()))
    addresses = list(map(engine.get_function_address, names))
    engine.detach()
    return addresses


@cache
def _run():
    (address,) = _addresses(Path(__file__).with_suffix(".ll").read_text(), ["run"])
    pointer, integer = ctypes.c_void_p, ctypes.c_int32
    return ctypes.CFUNCTYPE(integer, pointer, integer, pointer, pointer)(address)


def _on_each_lane(opcode, lane):
    numbers = range(_MOST_OPERANDS)
    rows = (
        f"%place{k} = getelementptr i64, ptr %operands, i64 {k}\n"
        f"%register{k} = load i64, ptr %place{k}"
        for k in numbers
    )
    own = (
        f"%operand{k} = getelementptr [{LANES} x i64], ptr %registers, i64 %register{k}, i32 %lane"
        for k in numbers
    )
    return [
        f"define void @{opcode}(ptr %registers, ptr %operands, i32 %acting, ptr %warp,",
        "ptr %locate) {\nentry:",
        *rows,
        "br label %next\nnext:",
        "%left = phi i32 [%acting, %entry], [%rest, %act]",
        "%any = icmp ne i32 %left, 0\nbr i1 %any, label %act, label %done\nact:",
        "%lane = call i32 @llvm.cttz.i32(i32 %left, i1 true)",
        *own,
        *lane.lines,
        "%below = sub i32 %left, 1\n%rest = and i32 %left, %below",
        "br label %next\ndone:\nret void\n}",
    ]


def _learn(opcodes):
    """Compile a function for each one that has none yet."""
    new = {opcode: Lane(opcode) for opcode in sorted(set(opcodes) - set(_functions))}
    declarations = {"declare i32 @llvm.cttz.i32(i32, i1)"}.union(
        *(lane.declarations for lane in new.values())
    )
    lines = [line for opcode, lane in new.items() for line in _on_each_lane(opcode, lane)]
    if new:
        _functions.update(
            zip(new, _addresses("\n".join([*declarations, *lines]), new), strict=True)
        )


def _first_value(name):
    """A literal's, and for a register something that no result should depend on."""
    if re.fullmatch(r"0[fdx][0-9A-Fa-f]+U?", name):
        return int(name[2:].removesuffix("U"), 16)
    if re.fullmatch(r"-?\d+", name):
        return int(name) % 2**64
    if re.fullmatch(r"%[a-z]+\d+|%SPL?|%(n?tid|n?ctaid)\.x|\w+", name):
        return int.from_bytes([POISON] * 8)
    raise NotImplementedError(f"The operand `{name}` is not known.")


class Program:
    def __init__(self, ptx):
        self.kernel, self.registers = parse(ptx), {"1": 0}
        instructions = self.kernel.instructions
        jumps = {"bra", "bra.uni", "ret"}
        _learn({own.opcode for own in instructions} - jumps)
        rows = []
        for opcode, operands, guard, is_negated in instructions:
            function, target = 0, len(instructions)
            if opcode not in jumps:
                function = _functions[opcode]
            elif operands:
                target, operands = self.kernel.labels[operands[0]], ()
            numbers = [*map(self._register, operands), *[0] * (_MOST_OPERANDS - len(operands))]
            rows.append((function, self._register(guard or "1"), is_negated, target, 0, 0, numbers))
        self.code = np.array(rows, _INSTRUCTION)
        self.first_values = np.array(list(map(_first_value, self.registers)), np.uint64)

    def _register(self, name):
        return self.registers.setdefault(name, len(self.registers))

    def launch(self, arguments, written, blocks, threads):
        """Each instruction's counts, and each warp's instructions. Only `written` arrays may be."""
        if len(arguments) != len(self.kernel.parameters) or threads % LANES:
            raise DeviceFault("The launch does not fit the kernel.")
        frame = -(-self.kernel.local_bytes // 16) * 16
        frames = np.full(blocks * threads * frame, POISON, np.uint8)
        arrays = [np.zeros(0), frames, *{id(array): array for array in arguments}.values()]
        starts = {id(array): number << _BUFFER_BITS for number, array in enumerate(arrays)}
        writers = {id(array): np.zeros(array.nbytes, np.int32) for array in (frames, *written)}
        marks = {key: own.ctypes.data for key, own in writers.items()}
        buffers = np.array(
            [[a.ctypes.data, a.nbytes, marks.get(id(a), 0)] for a in arrays], np.int64
        )
        given = dict(zip(self.kernel.parameters, [starts[id(a)] for a in arguments], strict=True))
        given |= {"%ntid.x": threads, "%nctaid.x": blocks}
        code, totals = self.code.copy(), [0]
        for first in range(0, blocks * threads, LANES):
            own = first + np.arange(LANES)
            given |= {"%tid.x": own % threads, "%ctaid.x": own // threads}
            given["__local_depot0"] = starts[id(frames)] + own * frame
            self._run_warp(code, given, np.array([buffers.ctypes.data, len(arrays), first, 0, 0]))
            totals.append(code["issued"].sum())
        return code, np.diff(totals)

    def _run_warp(self, code, given, warp):
        registers = np.repeat(self.first_values[:, None], LANES, 1)
        for name in given.keys() & self.registers.keys():
            registers[self.registers[name]] = given[name]
        place = _run()(code.ctypes.data, len(code), registers.ctypes.data, warp.ctypes.data)
        if fault := warp[3]:
            opcode, operands = self.kernel.instructions[place][:2]
            raise DeviceFault(f"`{opcode} {', '.join(operands)}` has {_FAULTS[fault]}.")
