"""A model in SBML becomes our own equations, parameters and events."""
