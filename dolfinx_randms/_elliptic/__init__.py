"""The front for a user's own UFL forms: it assembles them and describes the system to the core."""
