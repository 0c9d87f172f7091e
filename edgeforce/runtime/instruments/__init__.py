"""For each kind of hardware source, its driver and its emulator, built from the rig's tables."""
