"""Moves states between the ranks and the files: each stored byte is read once and written once."""
