"""From a results file to a store, with a check of its digest."""
