"""``python -m gpts`` is the ``gpts`` command."""

import sys

from gpts.cli import main

if __name__ == "__main__":
    sys.exit(main())
