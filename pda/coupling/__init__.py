"""How models are reached: in Python, as executables, or in memory."""
