"""``python -m xrlattice`` is the command line."""

from xrlattice.cli.main import main

if __name__ == "__main__":
    main()
