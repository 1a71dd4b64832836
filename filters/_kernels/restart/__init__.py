"""Events, and the fresh start after an event or a switch."""
