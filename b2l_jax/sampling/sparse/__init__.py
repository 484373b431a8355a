"""Simulating sparse networks of ties on a CPU, at a cost that follows the ties and not the dyads."""
