"""Every benchmark, as one table: python benchmarks/run.py [PART ...]

The parts are designs, fits, populations, processes, growth and protocols. Set NO_PEERS=1 to leave R out.
"""

import importlib
import os
import sys

PARTS = ("designs", "fits", "populations", "processes", "growth", "protocols")


def main() -> None:
    """Print each row as soon as it is measured."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from aggdesign.core.progress import silenced

    print("| work | aggdesign | beside | times faster | target | result |")
    print("| --- " * 6 + "|")
    with silenced():
        for part in sys.argv[1:] or PARTS:
            for row in importlib.import_module(part).rows():
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
