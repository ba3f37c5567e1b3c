# Each state has its own encoders, and all share one decoder.
name: common_decoder
chosen: true
