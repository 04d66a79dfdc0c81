"""Cells, basis functions and expressions at given points."""
