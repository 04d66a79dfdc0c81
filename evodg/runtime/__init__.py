"""What any part may need of the machine: ranks, versions, memory, clocks and files."""
