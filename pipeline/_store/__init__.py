"""Where cells are kept: in memory, in the checkpoint of an unfinished run, and in the results file."""
