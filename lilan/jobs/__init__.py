"""A training job, which turns Hydra's config into one finished run."""
