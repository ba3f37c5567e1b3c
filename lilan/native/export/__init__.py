"""The files that `lilan export` writes for C, Fortran and OpenFOAM."""
