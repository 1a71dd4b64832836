"""What the solver accepts, and how it says what is wrong."""
