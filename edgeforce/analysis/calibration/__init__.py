"""Fitting a rig to records in which the forces were measured."""
