"""Fitting a model to data: one response, one vector of parameters, one solver, and their posterior."""
