# The variant that is tuned for the problem and the preset. `chosen` records whether the user named a variant.
name: ${tuned:full}
chosen: false
