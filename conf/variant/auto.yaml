# The problem's own choice.
name: ${tuned:full}
chosen: false
