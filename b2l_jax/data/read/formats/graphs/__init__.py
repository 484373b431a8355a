"""Formats that hold nodes and edges."""
