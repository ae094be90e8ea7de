"""Measurements of speed, memory and traffic. `python -m drivers.benchmarks` prints the main table."""
