"""netCDF states, results and checkpoints."""
