"""The Dataset schema, NetCDF files and plots."""
