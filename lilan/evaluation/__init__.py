"""The metrics of a surrogate, and its report. Computing errors and plotting them are separate modules."""
