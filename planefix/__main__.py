"""`python -m planefix`."""

from planefix.cli import main

main()
