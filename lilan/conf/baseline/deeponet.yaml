name: deeponet
network: deeponet
width: ${tuned:null}
latent: ${tuned:8}
depth: ${tuned:2}
