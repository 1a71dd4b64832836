"""What a problem costs before its first step, once the kernels are cached."""

import random
import subprocess
import sys
import time

from timing import best_seconds

from filters import IWP, problems, solve

# The constant is new each time, so nothing about the problem can come from a cache.
NEW_ODE = """
from filters import IOUP, Problem, solve
equations = ["S' = -{rate}*S*I", "I' = {rate}*S*I - I/7"]
solve(Problem.from_equations(equations, dict(S=0.99, I=0.01), (0, 100)), IOUP(3, -0.1), 0.1, method="ek1")
"""


def in_new_process(code: str) -> None:
    subprocess.run([sys.executable, "-c", code], check=True)


def main() -> None:
    baseline = best_seconds(lambda: in_new_process("import numpy"))
    new_ode = best_seconds(lambda: in_new_process(NEW_ODE.format(rate=random.uniform(0.3, 0.5))))
    print(f"a new two-line ODE in a new process: {new_ode:.2f} s, {new_ode / baseline:.1f}× `import numpy`")

    solve(problems.get("decay"), IWP(1), 1)
    for label, name, params, q in (
        ("30-component N-body problem, q = 10", "detest_c5", {}, 10),
        ("1,000-component reaction–diffusion, q = 3", "reaction_diffusion", {"size": 1000}, 3),
    ):
        started = time.perf_counter()
        solve(problems.get(name, **params), IWP(q), h=100)
        print(f"{label}: read, compiled, expanded and stepped once in {time.perf_counter() - started:.2f} s")


if __name__ == "__main__":
    main()
