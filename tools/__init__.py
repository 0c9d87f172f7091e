"""Programs for working on edgeforce. They are not installed with it."""
