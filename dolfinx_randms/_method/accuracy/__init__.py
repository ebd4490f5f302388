"""Meeting the tolerances: the error estimate, the check of a solve, and the iteration."""
