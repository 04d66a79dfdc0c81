"""The load and the point sources, as vectors that are assembled once where they can be."""
