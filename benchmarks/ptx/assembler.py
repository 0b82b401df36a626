"""What NVIDIA's `ptxas` makes of a kernel."""

import os
import re
import subprocess
from importlib.metadata import files
from typing import NamedTuple


class Resources(NamedTuple):
    registers: int
    local_bytes: int


def resources(ptx, architecture):
    """Of one thread. It raises if the kernel is refused."""
    ptxas = next(path for path in files("nvidia-cuda-nvcc") if path.stem == "ptxas").locate()
    command = [ptxas, f"-arch={architecture}", "-v", "-o", os.devnull, "-"]
    report = subprocess.run(command, input=ptx, capture_output=True, text=True, check=True).stderr
    patterns = r"Used (\d+) registers", r"(\d+) bytes stack frame"
    return Resources(*(int(re.search(pattern, report)[1]) for pattern in patterns))
