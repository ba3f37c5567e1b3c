# Your own equation: problem.source=FILE.py:NAME
name: custom
source: null
