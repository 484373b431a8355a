"""The language of formulas: its syntax, its expressions, and choosing attributes and levels."""
