"""Rigs drawn at random, on which `tune` and the error band are judged. The truths use none of the product's models."""
