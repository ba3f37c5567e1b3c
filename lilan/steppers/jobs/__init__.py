"""Training a stepper: its task, its data, and the calls from Python."""
