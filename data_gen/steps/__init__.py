"""Data for a stepper: states that a flow code may hold, each with a time step and the state after it."""
