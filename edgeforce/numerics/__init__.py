"""Numerical building blocks that know nothing of rigs or structures."""
