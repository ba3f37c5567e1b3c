title: A larger latent space against wider layers
method: >-
  With `variant=independent`, the latent size of each component is m / n_x. One series raises it at width 100; the
  other raises the width at m = n_x.
finding: On `cr`, the loss less one falls from 0.95 to 0.016 by m / n_x = 4, while width alone leaves it near 0.95.
problems: [cr]
overrides: [variant=independent]
x: size
values: [1, 2, 4, 16, 50]
figure: against_x
series:
  m / n_x at width 100: {overrides: [hparams.width=100, "hparams.latent={x}"]}
  width at m = n_x: {overrides: ["hparams.width={x}", hparams.latent=1]}
