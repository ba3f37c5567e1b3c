title: The four variants
method: Each variant gets the width that matches the default network's parameter count, and its own default steps.
finding: On `cr`, `independent` is best and `common_decoder` worst.
problems: [cr]
figure: over_time
series:
  full: {overrides: [variant=full, "hparams.parameters={parameters}"]}
  independent: {overrides: [variant=independent, hparams.latent=5, "hparams.parameters={parameters}"]}
  common_encoder: {overrides: [variant=common_encoder, "hparams.parameters={parameters}"]}
  common_decoder: {overrides: [variant=common_decoder, hparams.latent=5, "hparams.parameters={parameters}"]}
