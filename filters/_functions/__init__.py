"""A Python function as a vector field: fixed as it is now, then compiled if its trace is true, or else called."""
