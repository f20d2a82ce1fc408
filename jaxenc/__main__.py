"""``python -m jaxenc`` is the ``jaxenc`` command."""

from jaxenc.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
