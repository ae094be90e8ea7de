"""Opening netCDF, decoding text, finding files by pattern, and atomic writes."""
