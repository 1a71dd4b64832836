"""Submits, watches and replaces the jobs of a batch system, in which the workers run."""
