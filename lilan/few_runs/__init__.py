"""Making the most of costly runs, before a network is trained. docs/simulators.md has the method."""
