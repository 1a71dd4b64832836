"""What follows from a program: its derivatives, its bounds and its sparsity."""
