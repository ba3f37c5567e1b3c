name: decay
source: decay.py:problem  # in the working folder, or else in this folder of configs
