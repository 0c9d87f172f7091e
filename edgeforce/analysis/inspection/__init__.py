"""A first look at samples, with no model: their faults, noise, zeros and modes."""
