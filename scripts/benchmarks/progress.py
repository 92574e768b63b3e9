"""What a long row is doing, on one line of a terminal."""

import sys


def progress(text: str = "") -> None:
    """Replaces the line. With no text, clears it."""
    if sys.stderr.isatty():
        print(f"\r\033[K{text and '  ' + text}\r", end="", file=sys.stderr, flush=True)
