"""What `inspect` found, in words and as a page."""
