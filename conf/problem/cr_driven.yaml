name: cr_driven

tuned:
  any:
    hparams: {spread_weight: 0, norm_weight: 40}
    scaling: {states: log}
    data: {shortest_step: 1e-7, longest_step: 10}  # The pauses outlast the slowest recombination, of 0.1 s.
  default: &more_runs
    data: {train: 2048}
  best: *more_runs
