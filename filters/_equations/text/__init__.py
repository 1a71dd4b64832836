"""Reads equations into programs."""
