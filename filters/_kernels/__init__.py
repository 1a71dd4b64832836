"""Compiled numerics. Every number in a kernel is a `Lanes` value: eight cells, computed side by side."""
