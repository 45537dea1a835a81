"""`python -m dpfw` is the `dpfw` command."""

from dpfw.cli import main

if __name__ == "__main__":
    main()
