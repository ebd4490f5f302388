"""The offline stage: factorising and sampling each patch, and growing its basis."""
