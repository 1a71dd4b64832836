"""Turns a Python function into a program, by calling a copy of it with stand-ins that record their arithmetic."""
