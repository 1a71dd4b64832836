"""The version of the numbers, which decides whether a stored cell may be reused."""

# Raise this with any change that can alter a bit of a posterior, a reference or an error.
SOLVER_VERSION = 4
