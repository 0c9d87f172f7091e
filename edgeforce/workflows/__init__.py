"""What each command does, for the command line and for Python. Nothing here prints."""
