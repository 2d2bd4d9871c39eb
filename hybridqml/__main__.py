"""`python -m hybridqml`."""

from hybridqml.cli import main

if __name__ == "__main__":
    main()
