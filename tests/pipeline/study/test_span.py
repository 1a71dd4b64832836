"""An end of the span may be text in the params."""

import pytest

from pipeline import Study


def study(T):
    table = {"equations": "x' = -x/T", "initial": {"x": 1}, "params": {"T": T}, "t_span": [0, "2*T"]}
    return Study(problem={"a": table}, prior="iwp", q=2, h=0.1)


def test_it_may_use_a_single_number():
    assert study(3).problem("a").t_span == (0, 6)


def test_it_may_not_use_a_swept_param():
    with pytest.raises(ValueError, match=r"t_span.*'T'"):
        study([1, 2])
