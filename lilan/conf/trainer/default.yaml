accelerator: auto
devices: 1
num_nodes: 1
precision: float32
threads: ${tuned:null}
compile: ${tuned:false}
fused: true
checkpoint_seconds: 15
