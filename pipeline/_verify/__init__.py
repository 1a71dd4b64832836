"""Checks a results file against its digest, and against a recomputation from its embedded study."""
