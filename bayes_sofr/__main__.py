"""`python -m bayes_sofr` is the `bayes-sofr` command."""

import sys

from bayes_sofr.cli import main

if __name__ == "__main__":
    sys.exit(main())
