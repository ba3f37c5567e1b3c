# A grid search, which runs every combination of the values that the command line lists.
name: grid
