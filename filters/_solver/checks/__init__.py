"""Whether a solve can be trusted."""
