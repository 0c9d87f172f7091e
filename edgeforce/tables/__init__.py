"""Other programs' files, below the level at which they are a recording or a model."""
