name: direct
network: direct
width: null
depth: 3
