"""Gas-phase kinetics: reading mechanisms through Cantera, and their rates and thermodynamics as expression graphs."""
