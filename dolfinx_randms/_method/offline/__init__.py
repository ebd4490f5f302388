"""The offline stage: each patch's factor, its samples and their compression."""
