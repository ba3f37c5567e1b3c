# No further callbacks. In a file of this group, each entry gives a Lightning callback's _target_ and arguments.
