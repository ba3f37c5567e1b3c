# DeepONet: each output is the dot product of a branch network of the inputs and a trunk network of the time.
name: deeponet
network: deeponet
width: ${tuned:null}
latent: ${tuned:8}
depth: ${tuned:2}

tuned:
  default:
    hparams: {learning_rate: 3e-2}
