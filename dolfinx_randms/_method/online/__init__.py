"""The online stage: particular solutions, their coupling, and the expansion to the mesh."""
