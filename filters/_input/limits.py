"""The largest inputs that are accepted. Past one, the refusal is immediate and names it."""

MAX_Q = 12
MAX_STEPS = 50_000_000
MAX_COMPONENTS = 20_000
MAX_EQUATIONS = 100_000  # named expressions included
MAX_VALUES = 200_000_000  # steps × components of one solve: 1.6 GB for its mean
MAX_COUPLED_STATE = 1_500  # (q + 1) × components, where all components share one dense covariance
MAX_FACTOR_ENTRIES = 600_000  # pairs of components that ek1_block links: 150 MB, and enough for any 1,095
MAX_EQUATION_LENGTH = 100_000  # characters
MAX_NESTING = 100  # brackets, calls, signs and powers inside one another
MAX_OPERATIONS = 1_000_000  # arithmetic operations in a vector field, or in its Jacobian
MAX_SWITCHES = 100_000  # events, and times at which f jumps or has a kink, for a reference or adaptive steps
MAX_SBML_BYTES = 32_000_000
MAX_SBML_NESTING = 200  # elements inside one another
MAX_SBML_TERMS = 5_000  # of one operator, or in one formula of level 1. libSBML nests them, and recurses.
LEAST_RTOL = 1e-14

DIVERGED_ABOVE = 1e100
NEAR_ZERO = 100.0  # absolute tolerances: errors of this size build up in an amount that has vanished
