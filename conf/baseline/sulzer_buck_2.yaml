name: sulzer_buck_2
network: sulzer_buck
width: ${tuned:null}
latent: ${tuned:null}
latent_range: wide
depth: ${tuned:2}
