"""Probabilistic ODE solvers: Kalman filters with a choice of prior, compiled and batched over theta.

>>> from filters import IOUP, problems, solve
>>> posterior = solve(problems.get("van_der_pol"), IOUP(q=2, theta=-1.5), h=0.05)
"""

from filters import problems
from filters._priors.priors import IOUP, IWP, GaussMarkov, Matern, Oscillator
from filters._problem.problem import Problem
from filters._solver.posterior import Posterior
from filters._solver.solve import solve

__all__ = ["IOUP", "IWP", "GaussMarkov", "Matern", "Oscillator", "Posterior", "Problem", "problems", "solve"]
