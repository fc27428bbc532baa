"""`python -m user_agent`."""

from user_agent.cli import main

if __name__ == "__main__":
    main()
