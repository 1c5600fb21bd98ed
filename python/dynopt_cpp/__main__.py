"""`python -m dynopt_cpp`, the same as the `dynopt` command."""

import sys

from dynopt_cpp.cli import main

if __name__ == "__main__":
    sys.exit(main())
