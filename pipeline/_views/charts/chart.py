"""The parts of a chart."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

INK = "#222222"
GREY = "#777777"
NO_VALUE = "#dddddd"

Marker = Literal["circle", "ring", "cross", "up", "down", "square"]


@dataclass(frozen=True)
class Axis:
    label: str
    limits: tuple[float, float]
    log: bool = False
    ticks: list[tuple[float, str]] = field(default_factory=list)  # none leaves them to the renderer


@dataclass(frozen=True)
class Line:
    """NaN breaks the line. Layers with a label are in the legend, empty ones too."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    dash: Literal["solid", "dashed", "dotted"] = "solid"
    width: float = 1.8


@dataclass(frozen=True)
class Points:
    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    marker: Marker = "circle"
    size: float = 5.0


@dataclass(frozen=True)
class Band:
    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    colour: str


@dataclass(frozen=True)
class Tiles:
    """values[row, column] on unit squares centred at (column, row). NaN is drawn in `NO_VALUE`."""

    values: np.ndarray
    palette: list[str]
    scale: Axis


Layer = Line | Points | Band | Tiles


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    x: Axis
    y: Axis
    layers: list[Layer]
    height: int | None = None  # of the frame, in pixels, where it depends on the number of rows


@dataclass(frozen=True)
class Blank:
    """Stands in for a chart that has nothing to show, and says why."""

    title: str
    reason: str


NOWHERE = np.empty(0)


def evenly(n: int, most: int) -> np.ndarray:
    """At most `most` of n indices, with both ends."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(int)
