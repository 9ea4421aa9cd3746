"""`python -m dtgv_cli` is the same as `dtgv`."""

from dtgv_cli.cli.main import main

if __name__ == "__main__":
    main()
