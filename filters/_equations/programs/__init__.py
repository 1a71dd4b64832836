"""A vector field as a list of arithmetic steps, and its machine code."""
