"""LLVM, through llvmlite: from text to machine code, and from that to an address."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from jaxcon.native import library

# A module's parser and code generator share LLVM's state.
LOCK = threading.RLock()
# The code generator's usual level. Higher ones gain nothing.
EFFORT = 1
# Strength reduction takes time as the square of the number of loops, and with more it gains little.
_MOST_REDUCED_LOOPS = 300


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        """Two of NEON's or SSE's narrow registers make one vector, to hide their latency."""
        return 64 if "+avx512f" in self.features.split(",") else 32

    @property
    def has_slow_masked_stores(self) -> bool:
        """Before AVX-512, AMD's take far longer than a blend and a plain store."""
        return self.vector_bytes < 64 and "+avx" in self.features.split(",")


# The driver compiles this PTX for any later device too.
CUDA = Processor("nvptx64-nvidia-cuda", "sm_70", "+ptx70")


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    # Level zero would otherwise fuse no products with sums, and so round unlike the other levels.
    llvm.set_option("jaxcon", "-fast-isel=false")
    for name, address in library.addresses():
        llvm.add_symbol(name, address)
    return llvm


@cache
def host() -> Processor:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask on every system; the name then implies them.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def _target_machine(processor: Processor, effort: int) -> Any:
    # Optimization passes gain nothing on code that is already simplified, and cost seconds.
    target = _llvm().Target.from_triple(processor.triple)
    if processor == CUDA:
        return target.create_target_machine(processor.name, processor.features, opt=1)
    return target.create_target_machine(processor.name, processor.features, opt=effort, jit=True)


@contextmanager
def _strength_reduction(is_wanted: bool) -> Iterator[None]:
    """The option belongs to the whole process, which other users of llvmlite share."""
    if not is_wanted:
        _llvm().set_option("jaxcon", "-disable-lsr=true")
    try:
        yield
    finally:
        if not is_wanted:
            _llvm().set_option("jaxcon", "-disable-lsr=false")


def compile_text(text: str, processor: Processor, effort: int = 1) -> bytes:
    """An object file, or for a CUDA device the text of its PTX."""
    llvm = _llvm()
    with LOCK, llvm.create_context() as context, _target_machine(processor, effort) as machine:
        header = (
            f'target triple = "{processor.triple}"\ntarget datalayout = "{machine.target_data}"'
        )
        with llvm.parse_assembly(f"{header}\n{text}", context) as module:
            module.verify()
            if processor == CUDA:
                return machine.emit_assembly(module).encode()
            with _strength_reduction(text.count("add nsw i64") <= _MOST_REDUCED_LOOPS):
                return machine.emit_object(module)


def load_object(code: bytes) -> Any:
    """An engine that holds the code for as long as it is open."""
    llvm = _llvm()
    with LOCK:
        for name, address in library.special_addresses(code):
            llvm.add_symbol(name, address)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(host(), 0))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine
