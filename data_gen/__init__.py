"""Equations and other people's files in, HDF5 data sets out. Imports neither torch nor lilan."""
