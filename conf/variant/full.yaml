name: full
chosen: true
