"""Corrects a model from its responses alone, by the Whittle likelihood of their spectra."""
