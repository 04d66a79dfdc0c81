"""Text to named columns of numbers. Nothing here knows a kernel."""
