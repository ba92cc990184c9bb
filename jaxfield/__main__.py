"""`python -m jaxfield` is the `jaxfield` command."""

from jaxfield.cli import main

if __name__ == "__main__":
    main()
