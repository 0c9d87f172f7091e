"""Speed against peers, and the studies of the papers. Run from the project's root."""
