"""What is derived from the results."""
