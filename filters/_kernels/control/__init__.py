"""The length of adaptive steps, and each component's share of the noise."""
