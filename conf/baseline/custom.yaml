# A network of your own. Name its class with baseline.source=FILE.py:NAME.
name: custom
network: custom
source: null
width: null
latent: null
depth: 2
