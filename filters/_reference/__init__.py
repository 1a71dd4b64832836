"""The solution that errors are measured against."""
