"""The constants that control the method, each with the reason for its value.

Thresholds that only separate rounding errors from real values are defined where they are used.
"""

# The error estimate.
NUM_PROBES = 16
"""The number of random functionals for each kind of error: the values of each field, and the
flux."""
SAFETY_FACTOR = 0.4
"""The largest error estimate that passes the check, as a fraction of the tolerance. With 16
functionals, an estimate falls below this fraction of the true error once in 17,000 times."""
MAX_DUAL_ERROR = 0.15
"""The fraction of a known error that the duals may miss. If they miss that much, an estimate falls
below ``SAFETY_FACTOR`` times the true error once in 2,000 times."""
NEARLY_ZERO = 1e-10
"""The threshold below which a field counts as zero, and so has no relative error. It is a fraction
of the size that the field would have if the other fields' terms in its equations did not cancel."""

# The rounds.
FIRST_SAMPLES = 12
"""The number of samples that a patch starts with in 1D and 2D. It is doubled in 3D. It is also
doubled for a solution with several components, except in transport. The rounds add the functions
that these samples lack."""
ROUND_VECTORS = 16
"""The number of vectors in a round, which is doubled for large bases. A smaller block would take
nearly as long to solve."""
ROUND_TARGET = 0.25
"""The fraction of the tolerances that the rounds aim at for their worst vector. It is below
``SAFETY_FACTOR``, so that nearly all later data passes the check without corrections."""
MAX_CONTRACTION = 0.5
"""The largest fraction of any error that a cycle may leave. With this bound, one cycle measures an
error to within a factor of two, and the duals converge in a few cycles."""
MAX_REDUCTION = 60.0
"""The largest factor by which one round tries to lower an error. One block of vectors does not hold
the information for much more."""
TRUNCATION_SHARE = 0.03
"""When the bases grow, small directions are dropped. Together they may amount to this fraction of
the squared error that the growth aims at."""
MAX_STALLED_STEPS = 4
"""The rounds stop after this many rounds in which the error did not halve. The iteration uses the
same count to detect a stall."""

# The caches of local solutions.
MAX_RESPONSES = 384
"""A patch with at most this many inlets may store its response to every inlet. For the data of the
rounds, any patch stores up to about half this many responses for each row of ``System.frames``."""
MAX_CACHED_LOADS = 64
"""The number of loads from queries that a patch keeps. When its cache is full, the patch discards
these loads and starts again."""
CACHE_ERROR_SHARE = 0.15
"""The fraction of the tolerances that may be spent on the parts of the loads that the caches drop
instead of solving for them."""
LINEAR_CACHE_ERROR = 1e-11
"""The fraction of its loads that a patch may drop when the cycle has to be a linear map."""

# Rounding.
NOISE_MARGIN = 2
"""A safety factor on rounding errors. The estimate assumes that they are spread evenly over a
patch, which is only roughly true."""
SINGLE_PRECISION_SHARE = SAFETY_FACTOR / 4
"""The fraction of the tolerances that may be spent on storing functions in single precision."""

# The iteration, and the costs that decide when more set-up pays.
VANISHED_NORM = 0.003
"""The norm below which the iteration's known error counts as removed. That error starts with random
entries with a variance of one. Its component along an error that the cycle hides would be smaller
than this norm only once in 400 times."""
MAX_CYCLES = 300
"""The largest number of cycles in one solve."""
FACTORISATION_COST = 12
"""The approximate cost of factorising all patches again, in cycles for one vector."""
LEARNING_COST = 40
"""The approximate cost of the rounds and the duals, in cycles for one vector."""
MAX_GROWING_SOLVES = 12
"""After this many solves that had to grow the bases, the rounds run again for that kind of data. By
then the solves have cost about as much as the rounds do."""
MAX_ROW_SPREAD = 4.0
"""The old factorisations are not tried as a preconditioner if some rows of the matrix have grown by
this factor more than other rows."""
