"""From a problem and a prior to a posterior: the plan, the passes over it, and the result."""
