name: random_features
network: custom
source: random_features.py:Network
closed_form: true  # lilan calls Network.fit, and takes no gradient steps.
width: 128
latent: 32
