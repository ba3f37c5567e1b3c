accelerator: auto
devices: 1
num_nodes: 1
precision: float32
threads: ${tuned:null}
checkpoint_seconds: 15
