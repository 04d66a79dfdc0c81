"""Whether a checkpoint belongs to a run, and what the run's loop has changed."""
