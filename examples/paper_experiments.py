"""Draw the figures of the LG-BFGS paper. The experiments are in `benchmarks/paper.py`; `--help` lists the flags."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.exit(subprocess.call([sys.executable, Path(__file__).parents[1] / "benchmarks" / "paper.py", *sys.argv[1:]]))
