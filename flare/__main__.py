"""`python -m flare`."""

from flare.cli.main import main

main()
