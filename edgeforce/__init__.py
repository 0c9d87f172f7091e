"""Turns a structure into its own load cell."""
