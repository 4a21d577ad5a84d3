"""``python -m chebmpi``."""

from chebmpi.cli import main

main()
