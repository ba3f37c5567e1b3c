title: How wide the network must be
method: One brief run at each width.
problems: [decay]
overrides: [hparams=brief]
x: width
values: [4, 16]
figure: against_x
series:
  lilan: {overrides: ["hparams.width={x}"]}
