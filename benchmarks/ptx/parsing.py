"""The text of a kernel as a list of instructions."""

import re
from typing import NamedTuple

_STATEMENT = re.compile(r"(?:@(?P<negated>!?)(?P<guard>%\w+)\s+)?(?P<opcode>[\w.]+)\s*(?P<rest>.*)")
_ADDRESS = re.compile(r"\[([^]+]+)\+?([^]]*)\]")


class Instruction(NamedTuple):
    opcode: str
    operands: tuple[str, ...]  # an address is a base and an offset
    guard: str | None
    is_negated: bool


class Kernel(NamedTuple):
    instructions: list[Instruction]
    labels: dict[str, int]
    parameters: list[str]
    local_bytes: int


def parse(ptx):
    text = re.sub(r"//.*", "", ptx)
    if re.search(r"\.(func|extern|shared)\b", text):
        raise NotImplementedError("The PTX has more than one kernel's own code and memory.")
    head, _, body = text[text.index(".entry") :].partition("{")
    instructions, labels = [], {}
    for line in body.replace(";", "\n").splitlines():
        line = line.strip()
        line = line if line[:1] not in "{}" else line.lstrip("{} \t")  # Scopes only hide names.
        if line.endswith(":"):
            labels[line[:-1]] = len(instructions)
        elif line and not line.startswith("."):
            instructions.append(_instruction(line))
    frame = re.search(r"__local_depot0\[(\d+)\]", body)
    parameters = re.findall(r"\w+_param_\d+", head)
    return Kernel(instructions, labels, parameters, int(frame[1]) if frame else 0)


def _instruction(line):
    parts = _STATEMENT.fullmatch(line)
    opcode, rest = parts["opcode"], _ADDRESS.sub(lambda m: f"{m[1]}, {m[2] or 0}", parts["rest"])
    if "{" in rest:  # A pair of halves, on one side of a move.
        if not opcode.startswith("mov.") or rest.count(",") != 2:
            raise NotImplementedError(f"`{line}` has a vector.")
        opcode = opcode.replace("mov", "split" if rest.startswith("{") else "join")
    operands = tuple(re.findall(r"[^\s,{}]+", rest))
    return Instruction(opcode, operands, parts["guard"], bool(parts["negated"]))
