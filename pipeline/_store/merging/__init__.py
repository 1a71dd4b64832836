"""From several results files and checkpoints to one results file."""
