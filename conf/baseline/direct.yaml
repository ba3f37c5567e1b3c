# One multilayer perceptron of the inputs and the time. A null width matches LiLaN's parameter count.
name: direct
network: direct
width: null
depth: ${tuned:3}
