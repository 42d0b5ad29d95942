"""This script runs `rfpinn dashboard` from a checkout."""

import sys

from rfpinn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["dashboard", *sys.argv[1:]]))
