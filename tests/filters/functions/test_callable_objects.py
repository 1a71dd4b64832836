"""An object is called as Python calls it, whatever kind of method its `__call__` is."""

import functools
import math

import pytest

from filters import Problem


class Static:
    @staticmethod
    def __call__(t, x, k=1):
        return -k * math.exp(x[0])


class OfClass:
    sign = -1

    @classmethod
    def __call__(cls, t, x, k=1):
        return cls.sign * k * math.exp(x[0])


class Inheriting(Static):
    pass


@pytest.mark.parametrize("f", [Static(), OfClass(), Inheriting(), functools.partial(Static())])
def test_it_is_compiled_and_its_args_are_named(f):
    problem = Problem(f, [0.5], (0, 1), args=(2,))
    assert (problem.estimated, dict(problem.params)) == (False, {"k": 2})
    assert problem._field.program.evaluate(0.0, [1.0], [3.0]) == pytest.approx([-3 * math.e])
    with pytest.raises(ValueError, match="too many positional arguments"):
        Problem(f, [0.5], (0, 1), args=(2, 3))
