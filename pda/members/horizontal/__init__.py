"""Finds the horizontal grids in members' files."""
