"""All that exists only for task=step: a network that advances the cells of a flow by one time step.

Its packages are named as lilan's own are, and its data is made in data_gen/steps/. Only the commands, the table of
tasks and `load` import it.
"""
