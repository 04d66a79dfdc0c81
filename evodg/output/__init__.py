"""What a run records: XDMF series and probes."""
