"""Lets `python -m thor_stream` stand for `thor-stream`."""

from thor_stream.cli.app import main

if __name__ == "__main__":
    main()
