"""What every layer needs to speak to a person."""
