# Inputs and times in, states out.
name: trajectory
