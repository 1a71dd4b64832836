"""The largest studies that are accepted. Past a limit, the refusal is immediate and names it."""

MAX_CELLS = 20_000_000  # The driver holds about 200 bytes of each.
MAX_PROBLEMS = 2_000  # Each is a netCDF group, and these are slow to open by the thousand.
MAX_VARIED = 1_000  # Values that one family varies. Each is a coordinate.
MAX_THETAS = 1_000_000
MAX_AXIS_LENGTH = 10_000  # Any other axis.
MAX_STORED_VALUES = 10_000_000  # Stored points × components of one cell, which travels in one piece.
MAX_FILE_BYTES = 32_000_000
