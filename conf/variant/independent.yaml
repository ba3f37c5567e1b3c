# Each state has its own encoders and its own decoder.
name: independent
chosen: true
