"""Runs the modules that are written for a CUDA device on the host, one thread after another."""

import ctypes
import re

import jax
import numpy as np

from jaxcon.batching import pool
from jaxcon.native import cuda, machine

GUARD, PATTERN = 256, 0xA5
REGISTERS = "tid", "ctaid", "nctaid"


class Guarded:
    """A buffer with bytes on both sides that nothing may change."""

    def __init__(self, kind, contents=None):
        self.memory = np.full(kind.size * kind.dtype.itemsize + 2 * GUARD, PATTERN, np.uint8)
        self.array = self.memory[GUARD:-GUARD].view(kind.dtype).reshape(kind.shape)
        self.pointer = ctypes.c_void_p(self.memory.ctypes.data + GUARD)
        if contents is not None:
            self.array[...] = contents

    def is_intact(self):
        return (np.r_[self.memory[:GUARD], self.memory[-GUARD:]] == PATTERN).all()


class Launch:
    """Stands in for `ffi_call`, and passes arguments as XLA does."""

    def __init__(self, target, kinds, input_output_aliases, legacy_backend_config, **_):
        assert target == cuda.TARGET
        self.kinds, self.aliases = kinds, input_output_aliases
        sizes = dict(re.findall(r"(\w+) = (\d+) : i32", legacy_backend_config))
        self.blocks, self.threads = int(sizes["grid_x"]), int(sizes["block_x"])
        text = re.search(r'kernel_data = "([^"]*)"', legacy_backend_config)[1]
        text = re.sub(r"\\(..)", lambda found: chr(int(found[1], 16)), text)
        self.arity = re.search(r"@kernel\((.*?)\)", text)[1].count("ptr")
        text = re.sub(r"declare i32 @llvm.nvvm.*", "", text).replace("ptx_kernel ", "")
        text = re.sub(r"call i32 @llvm.nvvm.read.ptx.sreg.(\w+).x\(\)", r"load i32, ptr @\1", text)
        text += "".join(f"\n@{name} = global i32 0" for name in REGISTERS)
        self.engine = machine.load_object(machine.compile_text(text, machine.host()))

    def __call__(self, *operands):
        return jax.pure_callback(self.run, self.kinds, *operands)

    def run(self, *operands):
        inputs = [Guarded(array, array) for array in map(np.asarray, operands)]
        shared = {result: inputs[operand] for operand, result in self.aliases.items()}
        results = [shared.get(k) or Guarded(kind) for k, kind in enumerate(self.kinds)]
        pointers = [buffer.pointer for buffer in inputs + results]
        assert len(pointers) == self.arity
        kernel = ctypes.CFUNCTYPE(None)(self.engine.get_function_address("kernel"))
        address = self.engine.get_global_value_address
        thread, block, blocks = (ctypes.c_int32.from_address(address(n)) for n in REGISTERS)
        blocks.value, scratch = self.blocks, results[-1].array
        written = np.zeros(scratch.size, bool)
        for block.value, thread.value in np.ndindex(self.blocks, self.threads):
            kernel(*pointers)
            if thread.value < 4:  # On a device they run at once, so must keep apart.
                assert not (written & (scratch != PATTERN)).any()
                written |= scratch != PATTERN
            scratch[:] = PATTERN
        assert all(buffer.is_intact() for buffer in inputs + results)
        for k, (buffer, given) in enumerate(zip(inputs, operands, strict=True)):
            assert k in self.aliases or buffer.array.tobytes() == np.asarray(given).tobytes()
        return [buffer.array for buffer in results]


def simulate(monkeypatch):
    """From now on the native route of the CPU is the device's."""
    compile_text = machine.compile_text

    def keeping_the_module(text, processor, *effort):
        if processor != machine.CUDA:
            return compile_text(text, processor, *effort)
        assert b".entry kernel" in (ptx := compile_text(text, processor)) and b".extern" not in ptx
        return text.encode()

    monkeypatch.setattr(pool, "native_call", cuda.cuda_call)
    monkeypatch.setattr(machine, "compile_text", keeping_the_module)
    monkeypatch.setattr(jax.ffi, "ffi_call", Launch)
