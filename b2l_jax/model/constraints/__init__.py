"""Constraints: the networks that a model rules out."""
