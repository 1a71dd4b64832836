import gc
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numba.core import event

import filters
from filters import IOUP, IWP, Matern, Problem, problems, solve
from filters._equations.programs.native import compile_program

KERNEL = """
from filters._kernels.compiler.compiling import kernel
from numba.core import event

@kernel
def add(x):
    return x + {increment}

with event.install_recorder("numba:compile") as compiles:
    print(add(1), bool(compiles.buffer))
"""


def run(script, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.check_output([sys.executable, script], env=environment, text=True).strip()


def test_new_settings_compile_nothing_and_a_new_problem_only_its_field():
    for method in ("ek0", "ek1"):
        solve(problems.get("van_der_pol"), IWP(5), 0.1, method=method)
    solve(problems.get("van_der_pol"), IWP(3), 0.1)  # a small state has a variant for its size
    solve(problems.get("lorenz"), IWP(2), 0.1, method="ek1")  # and so has a large cell that is alone
    solve(problems.get("van_der_pol"), IOUP(5, [-1, -2]), 0.1)  # a field has one form for a lone cell, and one for many
    fields = compile_program.cache_info().misses
    with event.install_recorder("numba:compile") as compiles:
        solve(problems.get("van_der_pol", mu=3), IOUP(7, np.linspace(-1, 0, 20)), 0.3, calibration="dynamic")
        solve(problems.get("van_der_pol"), Matern(3, -1), 0.2, init="zero", noise=1)
        assert compile_program.cache_info().misses == fields
        solve(problems.get("lorenz"), IOUP(2, rate=np.eye(3)), 0.1, method="ek1")
        solve(problems.get("lorenz"), IOUP(5, [-1, -2]), 0.1, method="ek1")
        solve(problems.get("lorenz"), IWP(1), 0.1, method="ek1_diagonal")
    assert not compiles.buffer


def test_fields_can_be_compiled_and_dropped_in_many_threads():
    def end_value(rate):
        problem = Problem.from_equations(f"x' = {rate}", {"x": 0}, (0, 1))
        return solve(problem, IWP(1), 0.5).mean[-1, 0]

    rates = [i // 3 for i in range(900)]  # more than the cache holds, and each in several threads at once
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(end_value, rates)) == rates
    gc.collect()


def test_a_new_process_loads_the_kernels_from_disk():
    solve(problems.get("decay"), IWP(3), 1)
    script = (
        "from numba.core import event; from filters import *\n"
        "with event.install_recorder('numba:compile') as compiles:\n"
        "    solve(problems.get('lorenz'), IWP(3), 0.01)\n"
        "print(len(compiles.buffer))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "0"


def test_the_cache_follows_the_source_and_survives_damage(tmp_path):
    script, cache, now = tmp_path / "script.py", tmp_path / "cache", time.time()
    for increment, outputs in ((1, ["2 True", "2 False"]), (2, ["3 True"])):
        script.write_text(KERNEL.format(increment=increment))
        os.utime(script, (now, now))  # as Numba sees a kernel whose piece, in another file, was edited
        assert [run(script, cache) for _ in outputs] == outputs
    for stored in cache.rglob("*.nb?"):
        stored.write_bytes(b"torn")
    assert [run(script, cache) for _ in range(3)] == ["3 True", "3 True", "3 False"]
    assert run(script, script / "not a folder") == "3 True"


def test_a_disabled_compiler_is_named():
    script = "from filters import *; solve(problems.get('decay'), IWP(1), 1)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.stderr.endswith("ValueError: The filter's kernels can only run compiled. Unset NUMBA_DISABLE_JIT.\n")


def test_without_the_private_parts_of_numba_the_bits_are_the_same(tmp_path):
    (tmp_path / "script.py").write_text(
        "from filters import IOUP\nfrom filters._kernels.compiler import inlining\n"
        "inlining._define_unfinished = lambda *_: __import__('a_part_that_has_moved')\n"
        "print(IOUP(3, -2).discretize(0.1)[1].tobytes().hex())"
    )
    assert run(tmp_path / "script.py", tmp_path / "cache") == IOUP(3, -2).discretize(0.1)[1].tobytes().hex()


def test_the_cache_follows_an_edit_in_any_folder_of_the_kernels(tmp_path):
    shutil.copytree(Path(filters.__file__).parent, tmp_path / "filters", ignore=shutil.ignore_patterns("__pycache__"))
    script, cache = tmp_path / "script.py", tmp_path / "cache"
    script.write_text(KERNEL.format(increment=1))
    assert [run(script, cache) for _ in range(2)] == ["2 True", "2 False"]
    with (tmp_path / "filters/_kernels/filter/qr.py").open("a", encoding="utf-8") as file:
        file.write("# edited\n")
    assert run(script, cache) == "2 True"
