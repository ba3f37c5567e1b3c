"""Scoring, drawing and timing a surrogate. Computing and plotting are separate modules."""
