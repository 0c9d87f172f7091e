"""Weigh-in-motion: `passages` cuts the readings, `search` and `axles` fit them, and `scale` makes the events."""
