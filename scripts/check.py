"""This script runs `rfpinn check` from a checkout."""

import sys

from rfpinn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["check", *sys.argv[1:]]))
