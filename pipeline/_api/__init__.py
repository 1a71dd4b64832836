"""`Study`, `run` and `Results`: the public faces of the layers below."""
