name: none
network: lilan
