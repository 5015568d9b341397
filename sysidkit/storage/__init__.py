"""netCDF files of datasets and fits, written atomically."""
