"""The networks and models as plain PyTorch modules. Only `architecture` can be imported without PyTorch."""
