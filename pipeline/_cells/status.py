"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    OK = 0
    DIVERGED = 1
    NOT_APPLICABLE = 2
    FAILED = 3
    PENDING = 4
    GAVE_UP = 5


SOLVED = (Status.OK, Status.DIVERGED, Status.GAVE_UP)  # These hold a result.
