"""Where things are: the patches, and the part of the fine system that each rank sees."""
