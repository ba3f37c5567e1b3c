# Train a surrogate, which maps inputs and times to states.
name: trajectory
