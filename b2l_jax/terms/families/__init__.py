"""The named terms, one family a file."""
