"""Running every solver on the same single core, and naming the processor."""

import os
import platform
import subprocess
import tempfile
from pathlib import Path

from measurement import Measurement
from work import AdaptiveRow, Row

ENVIRONMENT = {
    "JAX_ENABLE_X64": "1",
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "0",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "MKL_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def pin_to_one_core() -> str:
    """Pin this process, and with it those that it starts. Returns a description of the hardware."""
    if not hasattr(os, "sched_setaffinity"):
        return f"{_cpu_model()}, not pinned to a core"
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    return f"{_cpu_model()}, one core"


def _cpu_model() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def run_worker(python: str, solver: str, row: Row | AdaptiveRow) -> Measurement:
    """Measure `solver` in a fresh process of the given interpreter."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "measurement.npz")
        command = [python, Path(__file__).with_name("worker.py"), solver, row.name, file]
        if subprocess.run(command, env=os.environ | ENVIRONMENT).returncode:
            raise SystemExit(f"{solver} failed on {row.name} under {python}.")
        return Measurement.load(file)
