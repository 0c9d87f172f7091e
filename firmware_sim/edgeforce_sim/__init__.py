"""Emulators of the instruments, at their wire protocol or API."""
