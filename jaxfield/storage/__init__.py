"""Results on disk: netCDF files, CSV tables and a sweep's folder."""
