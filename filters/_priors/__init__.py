"""The priors. Each states its SDE, and one routine discretises them all."""
