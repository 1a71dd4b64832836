"""One step of the Kalman filter. Start at `step`."""
