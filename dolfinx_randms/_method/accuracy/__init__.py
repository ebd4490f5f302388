"""Meeting the tolerances: estimates, the size of the bases, and corrections."""
