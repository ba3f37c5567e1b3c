"""Grid and Optuna searches, whose jobs run through Hydra's launchers."""
