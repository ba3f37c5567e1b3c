"""Hydra's config in, one finished run out."""
