"""Fits a rig's priors and noise levels to a recording of responses, by maximum likelihood."""
