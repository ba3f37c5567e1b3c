"""The transforms between a user's runs and what a model learns. docs/simulators.md describes the methods."""
