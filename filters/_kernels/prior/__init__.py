"""A prior's transition over a step."""
