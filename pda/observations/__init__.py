"""The table of observations, operators, quality control and readers."""
