"""Learning single steps."""
