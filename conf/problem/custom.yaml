# An equation or a simulator of your own. Name it with problem.source=FILE.py:NAME.
name: custom
source: null
