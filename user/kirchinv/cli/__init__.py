"""Keys, self-documentation, errors and progress for the programs."""

import os

# The programs run their own threads. Set before numpy loads, which would otherwise start idle ones that spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
