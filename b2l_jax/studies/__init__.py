"""Simulation studies: many panels from known coefficients, each fitted in several ways."""
