"""Low-level tools: MPI, factorisations, C kernels, memory limits and DOLFINx versions."""
