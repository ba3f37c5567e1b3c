# No baseline: the model is LiLaN itself.
name: none
network: lilan
