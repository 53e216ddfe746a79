"""Entry point of `python -m kelpcast`."""

from kelpcast.cli import main

main()
