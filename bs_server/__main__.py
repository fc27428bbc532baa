"""`python -m bs_server`."""

from bs_server.cli import main

if __name__ == "__main__":
    main()
