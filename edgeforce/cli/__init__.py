"""The edgeforce command, one subcommand a file."""
