"""Fits a rig to a recording of its responses: biases, the model, the priors, and the error bands.

Start reading at `tuner`, which calls the other modules in order.
"""
