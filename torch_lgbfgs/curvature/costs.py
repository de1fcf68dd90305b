"""The rates at which work is counted.

Costs are counted from shapes and never timed, so that runs repeat and ranks agree. The unit is one
floating-point operation inside a large float32 matrix product. `benchmarks/rates.py` measures the
three rates on any device. These are a CPU's, to within a factor of about two. A rate that is too high
makes closures seem dear beside a renewal's products, so that renewals come too often and too large.
"""

OVERHEAD = 4e7  # one iteration with a tiny closure: Python and autograd, whatever the problem's size
OPERATION = 1.5e6  # one more tiny operation in the closure's graph, forward and backward
ENTRY = 40  # reading or writing one number outside a large product, which memory bandwidth limits
SPARSE_ENTRY = 100 * ENTRY  # one non-zero of a sparse product, forward and backward: torch sorts them for the latter
