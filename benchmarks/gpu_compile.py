"""What a GPU would run, compiled without one. It fails if a kernel is refused or spills too much.

python -m benchmarks.gpu_compile [NAME ...]

It needs JAX's CUDA plugin and NVIDIA's compiler, which `make check-gpu` installs.
"""

import itertools
import math
import re
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import jax
from jax.experimental import topologies

import jaxcon as jc
from benchmarks.gpu_counts import FAMILIES, use_precision, with_gradient
from benchmarks.ptx.assembler import resources
from benchmarks.timing import header, in_own_process, row

ARCHITECTURES = [f"sm_{number}" for number in (75, 80, 86, 89, 90, 100, 120)]
MOST_LOCAL_BYTES, PROBLEMS = 2048, 2**16
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 10**9,
    "clock_rate_ghz": 1.41,
    "cuda_compute_capability": "{ major: 8 }",
}


def kernels_in(program):
    """The PTX of each launch, from the text of a lowered program."""

    def unescaped(text):
        return re.sub(r"\\(\\|[0-9A-F]{2})", lambda m: chr(int(m[1].replace("\\", "5C"), 16)), text)

    configs = re.findall(r'xla\.gpu\.ptx.*?backend_config = "([^"]*)"', program)
    return [unescaped(re.search(r'kernel_data = "([^"]*)"', unescaped(c))[1]) for c in configs]


def lowered_for_a100(family, dtype, route):
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {facts} }}'
    found = topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(found.devices[0])
    data = jax.ShapeDtypeStruct((PROBLEMS, *family.data(1).shape[1:]), dtype, sharding=sharding)
    with jc.backend(route):
        return with_gradient(family).lower(data)


def copies_in_loops(compiled):
    """The entries of the largest array that XLA copies between two launches of one kernel."""
    computations, name = defaultdict(str), None
    for line in compiled.splitlines():
        if begins := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
            name = begins[1]
        computations[name] += line + "\n"
    bodies = "".join(computations[name] for name in re.findall(r"body=%([^\s,]+)", compiled))
    shapes = re.findall(r"= \w+\[([\d,]*)\]\S* copy\(", bodies)
    return max((math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes), default=0)


def check(name, dtype):
    """The solve with its gradient. The XLA route takes minutes, so only one type is compiled."""
    use_precision(dtype)
    if dtype == "float32":
        lowered_for_a100(FAMILIES[name], dtype, "xla").compile()
    lowered = lowered_for_a100(FAMILIES[name], dtype, "native")
    kernels, copied = kernels_in(lowered.as_text()), copies_in_loops(lowered.compile().as_text())
    with ThreadPoolExecutor() as pool:
        used = list(
            pool.map(lambda pair: resources(*pair), itertools.product(kernels, ARCHITECTURES))
        )
    local = max(own.local_bytes for own in used)
    row(name, dtype, len(kernels), local, copied)
    return local <= MOST_LOCAL_BYTES and copied <= PROBLEMS


def main():
    header("family", "type", "kernels", "most local bytes", "most entries copied in a loop")
    cases = itertools.product(sys.argv[1:] or FAMILIES, ("float32", "float64"))
    if not all([in_own_process(check, *case) for case in cases]):  # noqa: C419
        raise SystemExit("A kernel takes too much local memory, or XLA copies its states.")


if __name__ == "__main__":
    main()
