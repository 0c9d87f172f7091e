"""Pictures of a recording of any length."""
