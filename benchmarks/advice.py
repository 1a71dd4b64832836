"""How long a study with no grid takes to give its advice, with the kernels cached.

python benchmarks/advice.py
"""

import re
import tempfile
from pathlib import Path

from _sweeps import ODESWEEP, measure

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
STUDIES = {
    "epidemic": re.findall(r"```toml\n(.*?)```", README, re.DOTALL)[0],
    "hires": '[problems.x]\nbase = "hires"\n',
}


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def seconds(study: str) -> float:
            """The best of three, each to a new file."""
            commands = ((ODESWEEP, "run", study, "-o", f"{study}{i}.nc") for i in range(3))
            return min(measure(*command, folder=folder).seconds for command in commands)

        paper = seconds("paper")
        for study, text in STUDIES.items():
            (folder / f"{study}.toml").write_text(text, encoding="utf-8")
            taken = seconds(f"{study}.toml")
            print(f"{study}: {taken:.1f} s with its report, {taken / paper:.1f} times `odesweep run paper`")


if __name__ == "__main__":
    main()
