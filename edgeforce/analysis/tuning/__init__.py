"""Fits a rig to a recording of its responses: biases, the model, the levels, and what to expect of them."""
