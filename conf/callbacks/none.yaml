# Each entry is a Lightning callback, by its _target_ and its arguments.
