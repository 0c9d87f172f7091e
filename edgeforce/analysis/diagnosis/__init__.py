"""Which sensor disagrees with the others, and what would explain it."""
