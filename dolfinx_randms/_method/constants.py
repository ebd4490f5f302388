"""The numbers that steer the method. Those that only tell rounding from signal stand where used."""

# The error estimate.
NUM_PROBES = 16
"""Random functionals for each kind of error: for the values of each field, and for the flux."""
SAFETY_FACTOR = 0.4
"""The largest estimate that passes, as a fraction of the tolerance. Sixteen functionals give an
estimate below this fraction of the true error once in 17,000 times."""
MAX_DUAL_ERROR = 0.15
"""The share of a known error that the duals may miss. At worst that makes it once in 2,000."""
NEARLY_ZERO = 1e-10
"""A field counts as zero if it is below this fraction of what the other fields' terms in its
equations would make of it, if they did not cancel. A field of zeros has no relative error."""

# The rounds.
FIRST_SAMPLES = 12
"""For each component in 1D and 2D, and twice as many in 3D. The rounds add what these lack."""
ROUND_VECTORS = 16
"""The vectors of a round, or twice as many for large bases. Fewer take nearly as long to solve."""
ROUND_TARGET = 0.25
"""What the worst vector of a round must meet, so that nearly all later data passes at once."""
MAX_CONTRACTION = 0.5
"""The most that a cycle may leave of any error. One cycle then measures an error within a factor
of two, and the duals converge in a few."""
MAX_REDUCTION = 60.0
"""The most by which one round tries to lower an error. A block cannot tell much more."""
TRUNCATION_SHARE = 0.03
"""The share of the squared error to be reached that directions too small to keep may add up to."""
MAX_STALLED_STEPS = 4
"""The rounds end once so many have failed to halve the error."""

# The caches of local solutions.
MAX_RESPONSES = 384
"""A patch with at most so many rows that boundary data enters may store its response to each.
For the data of the rounds, any patch stores up to about half as many for each frame."""
MAX_CACHED_LOADS = 64
"""The loads that a patch remembers from queries, before it starts afresh."""
CACHE_ERROR_SHARE = 0.15
"""The fraction of the tolerances that may go to parts of the loads which no patch solves for."""
LINEAR_CACHE_ERROR = 1e-11
"""The fraction of its loads that a patch may leave out where the map must be linear."""

# Rounding.
NOISE_MARGIN = 2
"""Rounding errors are taken as even over a patch, which they are not quite."""
SINGLE_PRECISION_SHARE = SAFETY_FACTOR / 4
"""The fraction of the tolerances that storing functions in single precision may spend."""

# The iteration, and the account of its cycles.
VANISHED_NORM = 0.003
"""The norm at which a known error with entries of one has died. An error that the cycle hides would
be a part of it, and would be smaller than this once in 400 times."""
MAX_CYCLES = 300
"""Those of one solve."""
FACTORISATION_COST = 12
"""About how many cycles for one vector cost as much as new factors."""
LEARNING_COST = 40
"""About how many cost as much as the rounds and the duals."""
MAX_GROWING_SOLVES = 12
"""About how many solves that grow the bases cost as much as rounds for their kind of data."""
MAX_ROW_SPREAD = 4.0
"""Old factors are not even tried once some rows have grown by this factor more than others."""
