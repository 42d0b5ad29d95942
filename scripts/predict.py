"""The same as `rfpinn predict`."""

import sys

from rfpinn.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
