"""The core words its advice for the command. For Python, its flags become keywords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from dtgv_cli.errors import DtgvError
from dtgv_cli.settings import OPTIONS

_WORDS = "auto|none|backward|centred|hough|root|linear|local|global|cpu"
# A flag with the value that a message suggests for it, such as --dims 3 or --psf gauss:1.2,1.2,2.
_FLAG = re.compile(rf"--([a-z][a-z0-9-]*)(?: (\d[\w.]*\w|\d|[a-z-]+:[\w.,=]*\w|{_WORDS})\b)?")
# This advice has no meaning in Python.
_FOR_THE_COMMAND = re.compile(r" with --update|,( or)? lower --jobs")


def with_keywords(message: str) -> str:
    def keyword(match: re.Match[str]) -> str:
        key, value = match[1].replace("-", "_"), match[2]
        if key not in OPTIONS:
            return match[0]
        name = OPTIONS[key].attribute
        return name if value is None else f"{name}={value if re.fullmatch(r'[0-9.]+', value) else repr(value)}"

    return _FLAG.sub(keyword, _FOR_THE_COMMAND.sub("", message))


@contextmanager
def naming_keywords() -> Iterator[None]:
    try:
        yield
    except DtgvError as error:
        message = re.sub("^lambda:", "lam (lambda):", with_keywords(str(error)))
        raise type(error)(message) from error.__cause__
