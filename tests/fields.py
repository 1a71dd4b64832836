"""One ODE as each kind of vector field."""

import warnings

import numpy as np

from filters import Problem


def opaque(f):
    """The same function, behind code that takes nothing but numbers."""
    return lambda t, *state: f(float(t), *(np.frombuffer(x.tobytes()) for x in state))


def in_python(f, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The vector field cannot be compiled")
        problem = Problem(opaque(f), *arguments, **keywords)
    assert problem.estimated
    return problem
