# Sulzer and Buck's linear latent model, with a latent state that is at least as large as the network's output.
name: sulzer_buck_2
network: sulzer_buck
width: ${tuned:null}
latent: ${tuned:null}
latent_range: wide
depth: ${tuned:2}
