"""All that differs between a kernel for a CPU and one for a CUDA device."""

from dataclasses import dataclass

from jaxcon.native.ir.instructions import Instructions
from jaxcon.native.ir.nodes import Node

# The integers at the start of a job, which all its threads share.
NEXT_PROBLEM, PROBLEMS, PROBLEMS_AT_A_TIME = range(3)
# Of CUDA threads. So many fit on one multiprocessor even with the most registers each.
BLOCK = 128
_DATA_IN_XLA_BUFFER = 24  # the offset of `data` in XLA_FFI_Buffer


@dataclass(frozen=True)
class Host:
    """Called by `handler.ll`. Each thread has scratch memory of its own, and a vector of lanes."""

    has_library = True
    interleaving = 1  # the threads whose scratch entries lie side by side
    register_bytes = 0  # of scratch entries that the compiler is to keep in registers

    def head(self, width: int, used: list[tuple[str, int]]) -> list[str]:
        """Up to the first instruction. It names `%operands0` and the like, as they are `used`."""
        lines = [
            f'attributes #0 = {{ "min-legal-vector-width"="{64 * width}"',
            '                  "prefer-vector-width"="512" }',
            "define void @kernel(ptr %operands, ptr %results, ptr noalias %scratch, ptr %job,",
            "                    ptr %interrupts, i64 %earlier.interrupts) nounwind #0 {\nentry:",
        ]
        for side, number in used:
            name = f"%{side}{number}"
            lines += [
                f"{name}.a = getelementptr ptr, ptr %{side}, i64 {number}",
                f"{name}.b = load ptr, ptr {name}.a",
                f"{name}.c = getelementptr i8, ptr {name}.b, i64 {_DATA_IN_XLA_BUFFER}",
                f"{name} = load ptr, ptr {name}.c",
            ]
        return lines

    def own_scratch(self, code: Instructions, scratch_bytes: int) -> dict[int, str]:
        """For each size of entry, where this thread's first one lies."""
        return dict.fromkeys((1, 2, 4, 8), "%scratch")

    def field(self, code: Instructions, node: Node) -> str:
        """Reads an integer of the job. With a second operand, it adds that to it atomically."""
        address = code.emit(f"getelementptr i64, ptr %job, i64 {node.detail}")
        if len(node.args) == 1:
            return code.emit(f"load i64, ptr {address}")
        amount = code.value(node.args[1], False)
        return code.emit(f"atomicrmw add ptr {address}, i64 {amount} monotonic")

    def interrupted(self, code: Instructions) -> str:
        count = code.emit("load volatile i64, ptr %interrupts")
        return code.emit(f"icmp ne i64 {count}, %earlier.interrupts")


@dataclass(frozen=True)
class Device:
    """Thread `k` solves problem `k`, then the one a whole grid later, and shares nothing.

    Its arguments are pointers to the operands, the results and the scratch memory. In that, a
    block's threads have each entry side by side, so a warp reads neighbouring addresses.
    """

    problems: int
    operands: int
    results: int

    has_library = False
    interleaving = BLOCK
    register_bytes = 192

    def head(self, width: int, used: list[tuple[str, int]]) -> list[str]:
        names = [f"%operands{k}" for k in range(self.operands)]
        names += [*(f"%results{k}" for k in range(self.results)), "%scratch"]
        registers = {"thread": "tid", "block": "ctaid", "blocks": "nctaid"}
        reads = {name: f"i32 @llvm.nvvm.read.ptx.sreg.{r}.x()" for name, r in registers.items()}
        return [
            *(f"declare {read}" for read in reads.values()),
            f"define ptx_kernel void @kernel({', '.join(f'ptr {n}' for n in names)}) nounwind {{",
            "entry:\n%next = alloca i64",
            *(f"%{name}.short = call {read}" for name, read in reads.items()),
            *(f"%{name} = zext i32 %{name}.short to i64" for name in reads),
            f"%before = mul i64 %block, {BLOCK}\n%grid = mul i64 %blocks, {BLOCK}",
            "%first = add i64 %before, %thread\nstore i64 %first, ptr %next",
        ]

    def own_scratch(self, code: Instructions, scratch_bytes: int) -> dict[int, str]:
        block = code.emit(f"getelementptr [{scratch_bytes} x i8], ptr %scratch, i64 %before")
        sizes = (1, 2, 4, 8)
        return {n: code.emit(f"getelementptr [{n} x i8], ptr {block}, i64 %thread") for n in sizes}

    def field(self, code: Instructions, node: Node) -> str:
        if node.detail != NEXT_PROBLEM:
            return str(self.problems if node.detail == PROBLEMS else 1)
        problem = code.emit("load i64, ptr %next")
        code.lines.append(f"store i64 {code.emit(f'add i64 {problem}, %grid')}, ptr %next")
        return problem

    def interrupted(self, code: Instructions) -> str:
        return "0"


Target = Host | Device
