name: direct
network: direct
width: null
depth: ${tuned:3}
