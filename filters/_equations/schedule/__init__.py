"""The times at which a step must end, and what happens there."""
