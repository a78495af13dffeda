"""Arrays in NumPy, MATLAB, HDF5 and NetCDF files."""
