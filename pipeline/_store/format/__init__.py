"""What a results file holds, in this format and in earlier ones."""
