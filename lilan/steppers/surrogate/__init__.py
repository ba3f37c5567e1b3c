"""A trained stepper, as its users call it."""
