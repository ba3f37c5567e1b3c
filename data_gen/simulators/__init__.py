"""The user's simulators: the workers that run them, the store of their runs, and their source."""
