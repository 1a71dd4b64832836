"""Drives the kernels over a plan, in bounded memory."""
