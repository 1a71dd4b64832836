"""How events are read, and when they act."""

import json
import pickle

import numpy as np
import pytest

from filters import Problem
from filters._equations.schedule.stretches import find_schedule
from filters._internal import from_definition, to_definition


def pair(events, slope="0", end=10, **more):
    equations = [f"x' = {slope}", "y' = 0", "total = x + y"]
    return Problem.from_equations(equations, {"x": 1, "y": 2}, (0, end), {"lag": 2, "k": 5}, events=events, **more)


def timetable(problem):
    return problem._events.timetable(problem._field.params, problem.t_span)


def states(problem):
    times, actions, programs = timetable(problem)
    state, found = problem._start.ravel(), {}
    for t, action in zip(times, actions, strict=True):
        state = found[t] = programs[action].evaluate(t, state, problem._field.params)
    return found


def test_an_event_reads_before_it_sets_and_events_act_in_their_order():
    swap, add = {"at": [1, 2], "set": {"x": "y", "y": "x"}}, {"at": "lag", "set": {"x": "total*k + t"}}
    assert states(pair([swap, add])) == {1: [2, 1], 2: [17, 2]}
    assert states(pair([add, swap])) == {1: [2, 1], 2: [1, 17]}
    later = pair([swap, add]).replace(params={"lag": 3})
    assert states(later) == {1: [2, 1], 2: [1, 2], 3: [18, 2]}
    assert later._events.timing_params == (1,)


@pytest.mark.parametrize("at", [0, 1])
def test_before_reads_the_state_that_no_event_of_this_time_has_changed(at):
    problem = pair([{"at": at, "set": {"x": 50}}, {"at": at, "set": {"y": "x + before(total)"}}])
    assert states(problem).get(1, problem._start[0].tolist()) == [50, 53]


def test_events_at_the_start_change_it_and_its_uncertainty():
    problem = pair([{"at": [0, 0, -1, 11], "set": {"x": "2*x + y", "y": 0}}], x0_std={"x": 3, "y": 8})
    assert (problem.x0.tolist(), problem._start.tolist()) == ([1, 2], [[8, 0]])
    assert problem._start_std.tolist() == [[20, 0]]
    assert states(problem) == {}


def test_a_range_has_both_ends_and_the_times_that_one_would_write():
    problem = pair([{"at": {"from": -0.3, "to": 0.7, "every": 0.1}, "set": {"x": "x + 1"}}])
    assert states(problem) == {k / 10: [2 + k, 2] for k in range(1, 8)}
    endless = pair([{"at": {"from": 1, "to": 1e15, "every": 3}, "set": {"x": 0}}])
    assert timetable(endless).times.tolist() == [1, 4, 7, 10]


def test_times_a_rounding_error_apart_are_one():
    events = [{"at": 0.1 * 3, "set": {"x": "x + 1"}}, {"at": [0.3, 10 - 2e-15], "set": {"x": "2*x"}}]
    problem = pair(events, slope="(t > 0.1*3) + (t > 5)")
    assert states(problem) == {0.3: [4, 2], 10: [8, 2]}
    stretches, actions, _ = find_schedule(problem._field, problem._start, problem.t_span, problem._events)
    assert (stretches[:, 0].tolist(), actions.tolist()) == ([0.3, pytest.approx(5, abs=1e-14), 10], [0, -1, 1])
    assert stretches[0, 2] <= 0.1 * 3 < stretches[1, 1]


def test_events_are_stored_pickled_and_replaced():
    function = Problem(lambda t, x: -x, [1.0], (0, 9), events=[{"At": np.array([1, 2]), "set": {"x0": "x0 + t"}}])
    for problem in (function, pair([{"at": {"from": 0, "to": 9, "every": "lag"}, "set": {"y": "total"}}])):
        for copy in (
            from_definition(json.loads(json.dumps(to_definition(problem)))),
            pickle.loads(pickle.dumps(problem)),
        ):
            assert {copy._events} == {problem._events}
            assert states(copy) == states(problem) != {}
        assert "events" not in to_definition(problem.replace(events=[]))


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([lambda t, x: x[0]], "Events on the state"),
        ([{"at": 1}], r"events\[0\]: the key 'set' is missing"),
        ([{"at": 1, "set": {"x": 1}, "delay": 2}], "Unknown key 'delay'"),
        ([{"at": 1, "set": {"z": 1}}], "Unknown component 'z'"),
        ([{"at": 1, "set": {"k": 1}}], "a parameter is constant"),
        ([{"at": 1, "set": {"x": "x +"}}], r"In events\[0\], x ="),
        ([{"at": "x > 1", "set": {"x": 1}}], "unknown symbol 'x'"),
        ([{"at": np.nan, "set": {"x": 1}}], "at: expected a finite number"),
        ([{"at": {"from": 0, "to": 1}, "set": {"x": 1}}], "'every' is missing"),
        ([{"at": {"from": 0, "to": 1, "every": 0}, "set": {"x": 1}}], "'every' above 0"),
        ([{"at": {"from": 0, "to": 9, "every": 1e-9}, "set": {"x": 1}}], "limit of 100,000"),
        ([{"at": 0, "set": {"x": "1/(y - 2)"}}], "set x to a value that is not finite"),
    ],
)
def test_refusals_name_the_cause(events, message):
    with pytest.raises(ValueError, match=message):
        pair(events)
