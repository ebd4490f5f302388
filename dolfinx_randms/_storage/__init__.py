"""Saved bases, and the fingerprints that tie them to a problem."""
