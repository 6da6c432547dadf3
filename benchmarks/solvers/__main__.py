"""The comparison is in a module of its own because its worker process cannot import a package's `__main__`."""

import sys

from benchmarks.solvers.comparison import main

sys.exit(main())
