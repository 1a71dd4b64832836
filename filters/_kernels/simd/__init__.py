"""Numbers and arrays that hold eight cells at once."""
