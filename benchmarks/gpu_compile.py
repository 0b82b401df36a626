"""What a GPU would run, compiled without one. It fails if a kernel is refused or spills too much.

python -m benchmarks.gpu_compile [NAME ...]

It needs JAX's CUDA plugin and NVIDIA's compiler, which `make check-gpu` installs.
"""

import os
import re
import subprocess
import sys
from collections import defaultdict
from importlib.metadata import files

import jax
from jax.experimental import topologies

import jaxcon as jc
from benchmarks.timing import header, row
from benchmarks.workloads import WORKLOADS

ARCHITECTURES, MOST_LOCAL_BYTES = ("sm_75", "sm_80", "sm_90"), 1024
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


def local_bytes(ptx, architecture):
    ptxas = next(path for path in files("nvidia-cuda-nvcc") if path.stem == "ptxas").locate()
    command = [ptxas, f"-arch={architecture}", "-v", "-o", os.devnull, "-"]
    report = subprocess.run(command, input=ptx, capture_output=True, text=True, check=True).stderr
    return int(re.search(r"(\d+) bytes stack frame", report)[1])


def lowered_for_a100(workload, route, dtype):
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {facts} }}'
    found = topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(found.devices[0])
    data = jax.ShapeDtypeStruct(workload.data().shape, dtype, sharding=sharding)
    with jc.backend(route):
        return jax.jit(jax.vmap(workload.solve)).lower(data)


def loops_in(compiled):
    """For each loop, its own launches and whether it is skipped unless some first try failed."""
    computations, name = defaultdict(str), None
    for line in compiled.splitlines():
        if begins := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            name = "entry" if begins[1] else begins[2]
        computations[name] += line + "\n"

    def inside(name, is_fallback):
        for body in re.findall(r"body=%([^\s,]+)", computations[name]):
            launches = re.findall(r" (?:fusion|copy|custom-call|sort)\(", computations[body])
            yield len(launches), is_fallback
            yield from inside(body, is_fallback)
        for branches in re.findall(r" conditional\(.*?\),(.*)", computations[name]):
            for branch in re.findall(r"%([^\s,}]+)", branches):
                yield from inside(branch, True)

    return list(inside("entry", False))


def check(workload):
    lowered = lowered_for_a100(workload, "native", "float64")
    kernels, loops = kernels_in(lowered.as_text()), loops_in(lowered.compile().as_text())
    local = [max(local_bytes(ptx, name) for ptx in kernels) for name in ARCHITECTURES]
    by_xla = loops_in(lowered_for_a100(workload, "xla", "float32").compile().as_text())
    parts = [[n for n, is_fallback in by_xla if is_fallback == side] for side in (False, True)]
    row(workload.name, len(kernels), *local, *(f"{sum(part)} in {len(part)}" for part in parts))
    return not loops and max(local) <= MOST_LOCAL_BYTES


def main():
    jax.config.update("jax_platforms", "cpu")  # so that the plugin does not look for a driver
    jax.config.update("jax_enable_x64", True)
    xla = "XLA route: launches in loops", "and in its fallback"
    header("workload", "kernels", *(f"local bytes, {name}" for name in ARCHITECTURES), *xla)
    if not all([check(WORKLOADS[name]) for name in sys.argv[1:] or WORKLOADS]):  # noqa: C419
        raise SystemExit("A loop was left to XLA, or a kernel takes too much local memory.")


if __name__ == "__main__":
    main()
