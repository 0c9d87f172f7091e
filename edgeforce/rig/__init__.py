"""The rig file: schema, units and validation."""
