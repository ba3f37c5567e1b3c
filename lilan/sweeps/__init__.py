"""Many jobs through Hydra's launchers: grids and searches."""
