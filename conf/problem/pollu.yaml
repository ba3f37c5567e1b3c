name: pollu

tuned:
  step:
    step: {dt: [1e-3, 1e-1]}
