"""Positions, distances and the layout of a state."""
