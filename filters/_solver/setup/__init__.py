"""From the arguments of a solve to its plan."""
