"""The arguments of `solve` that say how to solve, as they were given."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from filters._priors.priors import Prior
from filters._solver.setup.options import Options, default_calibration


class Settings(NamedTuple):
    """None is left to a default."""

    prior: Prior | None
    h: float | None = None
    rtol: float | None = None
    atol: Any = None
    max_steps: int | None = None
    method: str | None = None
    init: str = "taylor"
    calibration: str | None = None
    noise: float = 0.0
    smooth: bool | str | None = None

    def options(self) -> Options:
        """With the defaults of a solve that has a prior."""
        method, smooth = "ek0" if self.method is None else self.method, self.smooth
        calibration = (
            default_calibration(method, adaptive=self.h is None) if self.calibration is None else self.calibration
        )
        local = isinstance(smooth, str) and smooth == "local"
        if not (local or smooth is None or isinstance(smooth, bool | np.bool_)):
            raise ValueError(f"smooth: expected True, False or 'local', received {smooth!r}.")
        return Options(method, self.init, calibration, self.noise, bool(smooth) and not local, local)

    def as_call(self, names: list[str]) -> str:
        """For the IWP. The arguments with these `names` are shown by name."""
        assert self.prior
        values = {name: _text(getattr(self, name)) for name in self._field_defaults}
        given = [f"{name}={text}" for name, text in values.items() if text != _text(self._field_defaults[name])]
        return f"solve({', '.join(['problem', f'IWP(q={self.prior.q})', *given, *(f'{n}={n}' for n in names)])})"


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_text(name)}: {_text(each)}" for name, each in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(np.asarray(value).tolist())
