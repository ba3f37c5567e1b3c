"""Hydra's config in, finished runs out: folders, processes, dashboards, sweeps and studies."""
