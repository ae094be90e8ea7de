"""The loop, the one path through an analysis, first members, twins and the free run."""
