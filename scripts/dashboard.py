"""The same as `rfpinn dashboard`."""

import sys

from rfpinn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["dashboard", *sys.argv[1:]]))
