"""Whether a rig can work, and how well."""
