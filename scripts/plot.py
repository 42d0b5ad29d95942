"""The same as `rfpinn plot`."""

import sys

from rfpinn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["plot", *sys.argv[1:]]))
