"""Models of the structure, from the rig's description to discrete state space."""
