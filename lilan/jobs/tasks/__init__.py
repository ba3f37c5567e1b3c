"""What a job does differently for trajectories and for steps."""
