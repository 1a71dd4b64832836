"""Notices workers that are stuck, unreachable, killed or of another version."""
