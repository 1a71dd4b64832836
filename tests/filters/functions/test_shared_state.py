"""Functions that pass x through shared state. The truth is SciPy, on a twin that nothing else has called."""

import collections
import contextvars
import dataclasses
import functools
import pickle
import queue
import threading
import types
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from scipy.integrate import solve_ivp

from filters import IWP, Problem, solve

CHANNELS = []  # each makes a function that gives back the two numbers that it is given


def channel(make):
    CHANNELS.append(make)
    return make


def through(written, read):
    def passing(x):
        written[:] = x
        return np.array([read[0], read[1]])

    return passing


@channel
def slice_of_an_array():
    whole = np.zeros(4)
    return through(whole[:2], whole)


@channel
def column_of_a_matrix():
    matrix = np.zeros((2, 2))
    return through(matrix[:, 0], matrix.T.reshape(2, 2)[0])


@channel
def field_of_a_record():
    records = np.zeros(2, dtype=[("a", float), ("b", float)])
    return through(records["b"], records["b"])


@channel
def raw_bytes():
    content = bytearray(16)
    return through(np.frombuffer(content), memoryview(content).cast("d"))


@channel
def one_list_by_two_names():
    values = [0.0, 0.0]
    return through(values, collections.ChainMap(values).maps[0])


@channel
def entries_of_a_sparse_matrix():
    matrix = sparse.csr_array(np.eye(2))
    fill = through(matrix.data, matrix.data)
    return lambda x: (fill(x), matrix @ np.ones(2))[1]


@dataclasses.dataclass(eq=False)
class Holder:
    value: object = (0.0, 0.0)

    def hold(self, value):
        self.value = value


def by_holder(read):
    holder = Holder()
    reading = read(holder)
    return lambda x: (holder.hold(x), np.array(reading()))[1]


@channel
def weak_reference():
    return by_holder(lambda holder: (lambda reference: lambda: reference().value)(weakref.ref(holder)))


@channel
def dictionary_of_an_object():
    return by_holder(lambda holder: functools.partial(vars(holder).get, "value", (0.0, 0.0)))


@channel
def array_of_objects():
    def read(holder):
        parts = np.array([holder], dtype=object)
        return lambda: sum((np.array(part.value) for part in parts if isinstance(part, Holder)), np.zeros(2))

    return by_holder(read)


@channel
def generator():
    return by_holder(lambda holder: (holder.value for _ in iter(int, 1)).__next__)


@channel
def table_by_identity():
    key = Holder()
    factors = {id(key): 1.0}
    return lambda x: factors.get(id(key), 0.5) * x


@channel
def dispatch():
    part, scaled = Holder(), functools.singledispatch(lambda part, x: 0 * x)
    scaled.register(Holder, lambda part, x: x)
    return lambda x: scaled(part, x)


@channel
def pattern():
    def passing(x):
        match Holder(x):
            case Holder(value):
                return value

    return passing


@channel
def storage_of_a_thread_and_a_context():
    local, variable = threading.local(), contextvars.ContextVar("x")
    return lambda x: (setattr(local, "x", x), variable.set(local.x), variable.get())[2]


@channel
def mailbox():
    box = queue.SimpleQueue()
    return lambda x: (box.put(x), box.get_nowait())[1]


@channel
def cache_of_a_buffer():
    buffer = functools.cache(lambda: np.zeros(2))
    fill = through(buffer(), buffer())
    return lambda x: (fill(x), buffer().copy())[1]


@channel
def member_of_a_module():
    module = types.ModuleType("scratch")
    members = vars(module)
    module.x = np.zeros(2)
    return lambda x: (members.update(x=x), module.x)[1]


GATES = {
    "always": lambda t, x: True,
    "late": lambda t, x: t > 1.9,
    "briefly": lambda t, x: 0.7 < t < 0.72,
    "far from the start": lambda t, x: abs(x[0] + 0.2) < 0.05,
}


def function(makers, gate, compilable):
    channels, is_open = [make() for make in makers], GATES[gate]

    def f(t, x):
        y = x.copy()
        for passing in channels if is_open(t, x) else ():
            y = passing(y)
        return [y[1], -(y[0] if compilable else special.sindg(y[0] * 60)) - 0.1 * y[1]]

    return f


def quietly(f, x0=(1.0, 0.0), t_span=(0, 2)):
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        problem = Problem(f, x0, t_span)
    assert len(notices) == problem.estimated
    return problem


def assert_like_scipy(problem, twin):
    exact = solve_ivp(twin, problem.t_span, problem.x0, rtol=1e-10, atol=1e-12).y[:, -1]
    assert_allclose(solve(problem, IWP(4), 0.005).mean[-1], exact, atol=1e-7, rtol=0)


@pytest.mark.parametrize("make", CHANNELS)
def test_each_kind_of_shared_state(make):
    assert_like_scipy(quietly(function([make], "always", True)), function([make], "always", True))


@given(st.lists(st.sampled_from(CHANNELS), min_size=1, max_size=3), st.sampled_from(list(GATES)), st.booleans())
@settings(max_examples=25)
def test_shared_state_in_any_mixture_and_place(makers, gate, compilable):
    assert_like_scipy(quietly(function(makers, gate, compilable)), function(makers, gate, compilable))


@pytest.mark.parametrize("compilable", [True, False])
def test_a_longer_span_is_held_to_the_function_too(compilable):
    problem = quietly(function([slice_of_an_array], "late", compilable), t_span=(0, 1))
    with pytest.warns(UserWarning, match="Your own function is called instead"):
        longer = problem.replace(t_span=(0, 2))
    assert_like_scipy(longer, function([slice_of_an_array], "late", compilable))


def test_the_users_own_function_is_called_by_one_thread_at_a_time():
    whole, pause = np.zeros(2), threading.Event()
    first = whole[:1]

    def f(t, x):
        first[:] = x
        pause.wait(1e-5 * (t in (0.25, 0.5, 0.75)))
        return -whole[:1]

    problem = quietly(f, [1.0], (0, 1))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda h: solve(problem, IWP(1), h).mean, [0.25, 0.125] * 8))
    assert_array_equal(together[::2], [solve(problem, IWP(1), 0.25).mean] * 8)


@pytest.mark.parametrize("gate", ["always", "briefly"])
def test_what_pickling_breaks_is_refused(gate):
    sent = pickle.loads(pickle.dumps(quietly(function([slice_of_an_array], gate, True))))
    with pytest.raises(ValueError, match="sent to another process"):
        solve(sent, IWP(2), 0.01)
