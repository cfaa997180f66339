"""``python -m fastel`` is the ``fastel`` command."""

import sys

from fastel._cli import main

if __name__ == "__main__":
    sys.exit(main())
