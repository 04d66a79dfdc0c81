"""Radau rules, intervals, grids and the control of steps."""
