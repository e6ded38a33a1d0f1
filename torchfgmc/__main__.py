"""python -m torchfgmc, which is how torchrun starts the command."""

import sys

from torchfgmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
