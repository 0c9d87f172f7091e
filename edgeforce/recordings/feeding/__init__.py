"""A recording as a rig's inputs."""
