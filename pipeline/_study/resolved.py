"""A study with nothing left to look up: what the sweep runs and what a results file embeds."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from filters._internal import BASELINES, count_steps
from pipeline._messages.wording import describe
from pipeline._study.grid import Grid
from pipeline._study.problems import NamedProblem
from pipeline._study.schema import OutputTable, TrajectoryPoints


@dataclass(frozen=True)
class ResolvedStudy:
    title: str
    problems: tuple[NamedProblem, ...]
    grid: Grid
    trajectory_points: TrajectoryPoints
    swept_params: tuple[str, ...]  # and varied ones
    baselines: tuple[str, ...] = ()
    varied_initial: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The numbers of problems, steps, solvers and thetas."""
        return (len(self.problems), *self.grid.shape)

    @property
    def n_cells(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(problem.name for problem in self.problems)

    @cached_property
    def n_steps(self) -> np.ndarray:
        """Over (problem, step). Of adaptive steps, the most that there may be."""
        if self.grid.max_steps:
            return np.full(self.shape[:2], self.grid.max_steps, dtype=np.int64)
        spans = [problem.t_span for problem in self.problems]
        by_span = {span: np.array([count_steps(span, step) for step in self.grid.steps]) for span in set(spans)}
        return np.array([by_span[span] for span in spans], dtype=np.int64)

    @cached_property
    def n_points(self) -> np.ndarray:
        """Over (problem, step), the number of grid points that are stored."""
        most = math.inf if self.trajectory_points == "all" else float(self.trajectory_points)
        return np.minimum(self.n_steps + 1, most).astype(np.int64)

    @cached_property
    def n_values(self) -> np.ndarray:
        """Over (problem, step), stored points × components: the size of one `x_mean`."""
        return self.n_points * np.array([[len(problem.components)] for problem in self.problems])

    @cached_property
    def skipped(self) -> np.ndarray:
        """Over (problem, solver)."""
        return np.array([problem.skipped(self.grid) for problem in self.problems])

    @property
    def parts(self) -> tuple[str, ...]:
        """What is stored of each cell's path."""
        return ("x_mean", "x_std", "x_ref", "time")[: 4 if self.grid.adaptive else 2]

    def points_of(self, n_steps: np.ndarray) -> np.ndarray:
        """How many points are stored of adaptive cells with these steps. NaN, for no solve, has none."""
        most = math.inf if self.trajectory_points == "all" else float(self.trajectory_points)
        return np.nan_to_num(np.minimum(n_steps + 1, most)).astype(np.int64)

    def to_json(self) -> str:
        return json.dumps(
            {
                "title": self.title,
                "grid": {"problem": self.names, **self.grid.to_table()},
                "output": {"trajectory_points": self.trajectory_points} | _present(baselines=self.baselines),
                **_present(priors={name: {"polynomial": text} for name, text in self.grid.polynomials.items()}),
                "swept_params": self.swept_params,
                **_present(varied_initial=self.varied_initial),
                "problems": {
                    problem.name: {
                        "components": problem.components,
                        "t_span": problem.t_span,
                        "params": problem.params,
                        "definition": problem.definition,
                        **_present(atol_ratio=problem.atol_ratio, skip=problem.skip, operations=problem.operations),
                        **_present(family=problem.member_of),
                    }
                    for problem in self.problems
                },
            }
        )

    @classmethod
    def from_json(cls, text: str) -> "ResolvedStudy":
        """The inverse of `to_json`. It runs no code and builds no problem."""
        try:
            tables = json.loads(text)
            return cls(
                title=str(tables["title"]),
                problems=tuple(_problem(name, tables["problems"][name]) for name in tables["grid"]["problem"]),
                grid=Grid.from_table(
                    tables["grid"], {name: str(table["polynomial"]) for name, table in tables.get("priors", {}).items()}
                ),
                trajectory_points=OutputTable(**tables["output"]).trajectory_points,
                swept_params=tuple(tables["swept_params"]),
                baselines=tuple(name for name in tables["output"].get("baselines", ()) if name in BASELINES),
                varied_initial=tuple(map(str, tables.get("varied_initial", ()))),
            )
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise ValueError(f"its study cannot be read ({describe(error)})") from error


def _present(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value}


def _problem(name: str, table: dict[str, Any]) -> NamedProblem:
    start, end = map(float, table["t_span"])
    params = {key: float(value) for key, value in dict(table["params"]).items()}
    ratios = tuple(ratio and float(ratio) for ratio in table.get("atol_ratio", ())) or None
    identity = name, dict(table["definition"]), tuple(table["components"]), (start, end), params
    return NamedProblem(
        *identity,
        atol_ratio=ratios,
        skip=dict(table.get("skip", {})),
        operations=int(table.get("operations", 0)),
        member_of=str(table.get("family", "")),
    )
