name: sulzer_buck_1
network: sulzer_buck
width: ${tuned:null}
latent: ${tuned:null}
latent_range: narrow
depth: ${tuned:2}
