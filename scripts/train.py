"""This script runs `rfpinn train` from a checkout."""

import sys

from rfpinn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
