"""The exchange algorithm: its pure step, and the population of chains that `fit` runs with it."""
