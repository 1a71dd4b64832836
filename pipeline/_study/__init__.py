"""From a study file to a checked grid and its problems."""
