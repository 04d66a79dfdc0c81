"""Which preconditioner to build, and when to build it anew."""
