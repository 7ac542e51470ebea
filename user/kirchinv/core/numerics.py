"""The guards and batch sizes that all modules share."""

# Added to a divisor, or made its floor, where it may be exactly zero. No quantity that matters comes near either.
NOT_ZERO = 1e-30  # float32 still holds it
NOT_ZERO_DOUBLE = 1e-300  # for float64 powers, which may lie far below the first

# Added before rounding down, or allowed in a comparison, so that 2.9999999 steps count as 3.
SINGLE_ROUNDING = 1e-6  # relative: some ten roundings of float32, or a number that was typed to seven digits
DOUBLE_ROUNDING = 1e-9  # relative: for positions and counts worked out in float64

ABSURD_COUNT = 10**6  # of the samples along an axis, or of anything else that a key counts: so many are a mistake

SAMPLES_AT_ONCE = 2**17  # in a batch of computation, whose many temporary arrays should stay in the processor's cache
SAMPLES_IN_A_READ = 2**20  # in one read or write of a file: few calls to the system, and only a few megabytes
