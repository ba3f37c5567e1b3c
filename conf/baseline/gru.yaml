# For signals: a gated recurrent unit in the place of LiLaN's linear latent dynamics, with the same decoder.
name: gru
network: gru
latent: ${tuned:null}
