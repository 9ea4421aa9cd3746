"""A `dtgv restore` command as text that can be pasted into a shell."""

import os
import shlex
import subprocess
from collections.abc import Mapping, Sequence

from dtgv_cli.settings import OPTIONS


def restore_command(inputs: Sequence[str], values: Mapping[str, object]) -> str:
    """`values` are options under their keys, as a user types them. A list repeats its flag, and None leaves it out."""
    words = ["dtgv", "restore", *(os.path.join(os.curdir, name) if name.startswith("-") else name for name in inputs)]
    for key, value in values.items():
        flag = (OPTIONS[key].short or OPTIONS[key].flag) if key in OPTIONS else f"--{key}"
        if isinstance(value, bool):
            words += [flag] * value
        elif value is not None:
            for one in value if isinstance(value, list | tuple) else [value]:
                words += [flag, str(one)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
