title: LiLaN against one perceptron of inputs and time
method: Both get the same recipe, steps and parameter count.
finding: On `cr_full`, LiLaN's error is about ten times lower over most times.
problems: [cr_full]
figure: over_time_and_loss
series:
  lilan: {}
  direct: {overrides: [baseline=direct]}
