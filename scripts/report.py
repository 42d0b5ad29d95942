"""This script runs `rfpinn report` from a checkout."""

import sys

from rfpinn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["report", *sys.argv[1:]]))
