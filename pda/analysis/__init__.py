"""Reduces observations to small matrices and applies weights, globally or tile by tile."""
