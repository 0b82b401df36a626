"""All that differs between a kernel for a CPU and one for a CUDA device."""

from dataclasses import dataclass

from jaxcon.native.ir.instructions import Instructions
from jaxcon.native.ir.nodes import Node

# The integers at the start of a job, which all its threads share.
NEXT_PROBLEM, PROBLEMS, PROBLEMS_AT_A_TIME = range(3)
# What a device's thread knows instead: its number in the grid, and the grid's size.
THREAD, THREADS = range(2)
# A block is one warp, so that a modest batch spreads over as many multiprocessors as it can fill.
BLOCK = 32
# A multiprocessor holds 16 warps with the first count, and 12 with the second. The first spills
# little if the live values take at most these bytes.
_FEW_REGISTERS, _MORE_REGISTERS, _FEW_LIVE_BYTES = 128, 168, 640
_ENTRY_BYTES = (1, 2, 4, 8)
_DATA_IN_XLA_BUFFER = 24  # the offset of `data` in XLA_FFI_Buffer


# For each size of entry, where a thread's first one lies.
Firsts = dict[int, str]


@dataclass(frozen=True)
class Host:
    """Called by `handler.ll`. Each thread has scratch memory of its own, and a vector of lanes."""

    blends_stores: bool  # A volatile load then keeps LLVM from making a masked store of the blend.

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

    def tail(self, live_bytes: int) -> list[str]:
        return []

    def own_memory(self, code: Instructions, scratch_bytes: int) -> tuple[Firsts, Firsts]:
        """In the scratch memory, and among the states."""
        return dict.fromkeys(_ENTRY_BYTES, "%scratch"), {}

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
    """Its arguments are pointers to the operands, the results, the states and the scratch memory.

    In the last two, a block's threads have each entry side by side, so a warp reads neighbouring
    addresses.
    """

    read_only: tuple[bool, ...]  # for each operand, whether to load it through that cache
    results: int
    fills_device: bool  # A later link has few problems, so its threads may take every register.

    has_library = blends_stores = False
    interleaving = BLOCK
    register_bytes = 192

    def head(self, width: int, used: list[tuple[str, int]]) -> list[str]:
        marks = ("noalias readonly " * own for own in self.read_only)
        arguments = [f"ptr {mark}%operands{k}" for k, mark in enumerate(marks)]
        written = [*(f"%results{k}" for k in range(self.results)), "%states", "%scratch"]
        arguments += [f"ptr {name}" for name in written]
        registers = {"lane": "tid", "block": "ctaid", "blocks": "nctaid"}
        reads = {name: f"i32 @llvm.nvvm.read.ptx.sreg.{r}.x()" for name, r in registers.items()}
        return [
            *(f"declare {read}" for read in reads.values()),
            f"define ptx_kernel void @kernel({', '.join(arguments)}) nounwind {{\nentry:",
            *(f"%{name}.short = call {read}" for name, read in reads.items()),
            *(f"%{name} = zext i32 %{name}.short to i64" for name in reads),
            f"%before = mul i64 %block, {BLOCK}\n%threads = mul i64 %blocks, {BLOCK}",
            "%thread = add i64 %before, %lane",
        ]

    def tail(self, live_bytes: int) -> list[str]:
        """Unless it is limited, `ptxas` takes registers that would let more warps be resident."""
        if not self.fills_device:
            return []
        most = _FEW_REGISTERS if live_bytes <= _FEW_LIVE_BYTES else _MORE_REGISTERS
        return ["!nvvm.annotations = !{!0}", f'!0 = !{{ptr @kernel, !"maxnreg", i32 {most}}}']

    def own_memory(self, code: Instructions, scratch_bytes: int) -> tuple[Firsts, Firsts]:
        def firsts(start: str) -> Firsts:
            step = "getelementptr [{} x i8], ptr {}, i64 %lane"
            return {size: code.emit(step.format(size, start)) for size in _ENTRY_BYTES}

        block = code.emit(f"getelementptr [{scratch_bytes} x i8], ptr %scratch, i64 %before")
        return firsts(block), firsts("%states")

    def field(self, code: Instructions, node: Node) -> str:
        return "%thread" if node.detail == THREAD else "%threads"

    def interrupted(self, code: Instructions) -> str:
        return "0"


Target = Host | Device
