# Sulzer and Buck's linear latent model, with a latent state that is at most as large as the physical one.
name: sulzer_buck_1
network: sulzer_buck
width: ${tuned:null}
latent: ${tuned:null}
latent_range: narrow
depth: ${tuned:2}
