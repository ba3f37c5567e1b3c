# All states share one set of encoders, and each has its own decoder.
name: common_encoder
chosen: true
