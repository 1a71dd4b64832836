"""An initial value problem: its arguments, and its definition as data."""
