"""What the method stands on: MPI, factorisations, memory limits and DOLFINx versions."""
