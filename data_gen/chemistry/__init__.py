"""Gas-phase mechanisms: read and solved through Cantera, and as plain constants that need no Cantera."""
