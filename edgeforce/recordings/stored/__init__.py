"""The files that edgeforce keeps: logs and their summary."""
