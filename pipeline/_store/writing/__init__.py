"""From a store to a results file."""
