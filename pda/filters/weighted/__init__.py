"""The particle filters and their kin."""
