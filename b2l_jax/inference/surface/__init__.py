"""Likelihood surfaces: from a first guess, through simulated networks, to draws."""
