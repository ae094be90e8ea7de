"""netCDF formats with rules of their own, one a file."""
