"""Scores, geometry and the report."""
