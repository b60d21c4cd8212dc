"""`python -m clearstack`."""

from clearstack.cli import main

main()
