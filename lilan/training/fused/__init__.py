"""The perceptrons, the loss and SOAP's update in C, for small steps on a CPU, which are nearly all overhead in torch.

The torch code stays the definition. It runs wherever these do not apply, and the tests hold them to it.
"""
