"""How physical inputs, times and states map to a network's numbers, and how that is chosen. No torch."""
