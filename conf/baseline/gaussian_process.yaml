# No network: the emulator that users of costly simulators know. It is fitted at once, and takes no steps.
name: gaussian_process
network: gaussian_process
