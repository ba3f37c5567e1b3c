"""The maps between physical values and a network's numbers, and how they are chosen. Nothing here imports PyTorch."""
