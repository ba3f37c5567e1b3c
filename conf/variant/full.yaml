# All states share one set of encoders and one decoder.
name: full
chosen: true
