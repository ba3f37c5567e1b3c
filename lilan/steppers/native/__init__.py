"""The C kernel of a stepper."""
