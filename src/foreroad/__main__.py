"""`python -m foreroad`, as torchrun and the ranks of one machine start it."""

import sys
from importlib import import_module

if __name__ == "__main__":
    sys.exit(import_module("foreroad.scripts.main").main())
