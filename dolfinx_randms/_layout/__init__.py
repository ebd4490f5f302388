"""The patches of a mesh, and the part of the fine system that each rank needs for them."""
