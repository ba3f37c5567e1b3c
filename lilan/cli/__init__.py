"""The command line, with one thin module for each command. A command's module docstring is its help text."""
