"""Other people's simulators: running them in workers, and keeping their runs."""
