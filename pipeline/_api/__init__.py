"""`Study`, `run`, `merge` and `Results`: the public faces of the layers below."""
