"""Hits at unknown places: noticing one, and finding its place and force."""
