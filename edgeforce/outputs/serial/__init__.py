"""The serial output, and a receiver for it."""
