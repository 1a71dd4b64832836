"""What studies need of the solver."""
