# A gated recurrent unit in place of LiLaN's linear latent dynamics, with the same decoder. It needs signals.
name: gru
network: gru
latent: ${tuned:null}
