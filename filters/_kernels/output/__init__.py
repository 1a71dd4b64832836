"""From the filter's states to the posterior of x."""
