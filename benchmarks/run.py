"""Measure every figure of docs/speed.md beside its peer, with one BLAS thread.

python benchmarks/run.py [--data FOLDER] [PART ...]
"""

import argparse
import os
from importlib import import_module

PARTS = (
    "approximations",
    "sampling",
    "families",
    "start_up",
    "boosting",
    "forecasts",
    "reading",
    "growth",
    "groups",
    "survival",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--data", help="a folder with the five reference data sets as NAME.csv")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    from peers import markdown

    for part in options.parts or PARTS:
        print(f"\n{part}\n\n{markdown(import_module(part).measure(options.data))}", flush=True)


if __name__ == "__main__":
    main()
