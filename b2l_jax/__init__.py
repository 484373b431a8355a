"""Bayesian inference for dynamic signed networks, in JAX."""
