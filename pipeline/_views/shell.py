"""File names in the commands that we suggest."""

import os
import shlex


def as_argument(path: str | os.PathLike[str]) -> str:
    """One word for a shell. A leading dash would make the name an option."""
    name = os.fspath(path)
    return shlex.quote(f"./{name}" if name.startswith("-") else name)
