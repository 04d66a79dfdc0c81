"""The method: a slab's equations, its error estimate, and the loop over the slabs."""
