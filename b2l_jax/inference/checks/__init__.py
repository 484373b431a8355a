"""Checks that end in findings: on what the data can tell, on the model, and on the draws."""
