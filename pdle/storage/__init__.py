"""Files that are replaced whole or not at all, and arrays in HDF5 by global rows."""
