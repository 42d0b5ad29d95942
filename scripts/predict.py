"""This script runs `rfpinn predict` from a checkout."""

import sys

from rfpinn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
