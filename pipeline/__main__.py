"""`python -m clearstack`."""

from clearstack.cli.commands import main

main()
