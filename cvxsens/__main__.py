"""``python -m cvxsens``."""

import sys

from cvxsens.cli import main

if __name__ == "__main__":
    sys.exit(main())
