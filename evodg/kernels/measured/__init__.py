"""Kernels from measurements: curves and spectra as people save them, and the fits to them."""
