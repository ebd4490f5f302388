"""The online stage: the caches of local solutions, and the expansion of solutions to the mesh."""
