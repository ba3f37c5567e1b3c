"""A stepper's errors and its report."""
