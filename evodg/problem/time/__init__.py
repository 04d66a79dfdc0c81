"""Time in a problem: Python functions of it, and the numbers that freeze it."""
