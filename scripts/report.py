"""The same as `rfpinn report`."""

import sys

from rfpinn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["report", *sys.argv[1:]]))
