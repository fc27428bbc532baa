"""`python -m whittle_edge`."""

from whittle_edge.cli import main

if __name__ == "__main__":
    main()
