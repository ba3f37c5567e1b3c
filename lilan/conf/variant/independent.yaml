name: independent
chosen: true
