"""Twenty times, starts two runs of different settings on one input, kills both at random moments, and checks the rest.

    python kill_at_random.py .tif|.ome.zarr INPUT [FLAG...]

The runs are forked from this process, so that the moments fall in their work and not in Python's start-up.
"""

import json
import os
import random
import signal
import sys
import time
from pathlib import Path

from dtgv_cli.batch import dispatch, schedule
from dtgv_cli.cli.main import main
from dtgv_cli.io.digests import sha256

NAME, ARGUMENTS, LAMBDAS = "result" + sys.argv[1], sys.argv[2:], (5, 50)


def restore(lam, folder):
    settings = f"--psf gauss:1 --lambda {lam} --direction 20 --anisotropy 0.5 --max-iter 3 --threads 1 -q --update"
    try:
        main(["restore", *settings.split(), *ARGUMENTS, "-o", f"{folder}/{NAME}"])
    except SystemExit as end:
        return end.code


def start(lam):
    if pid := os.fork():
        return pid
    # Each replaces the other's result in turn, for as long as it lives.
    while restore(lam, "out") == 0:
        lam = sum(LAMBDAS) - lam
    os._exit(1)


def slowly(function):
    def call(*arguments, **options):
        time.sleep(0.003)
        return function(*arguments, **options)

    return call


def images_in(folder):
    """The checksum of the result, and of whatever the flags add to it."""
    return {path.name: sha256(path) for path in Path(folder).glob("[!.]*") if path.suffix != ".json"}


def check(expected):
    """Each image is whole, and beside a report all are of that report's run. Returns the result's λ."""
    found, report = {name: expected[name, digest] for name, digest in images_in("out").items()}, Path("out/result.json")
    if report.exists():
        assert {found[NAME], *found.values()} == {json.loads(report.read_text())["settings"]["lambda"]}
    return found.get(NAME)


# A rename on a file server takes some milliseconds, and the moments between two are those that matter.
os.rename, os.replace = slowly(os.rename), slowly(os.replace)
schedule._ASK_AGAIN_SECONDS = dispatch._POLL_SECONDS = 0.005
expected, seen, inputs = {}, set(), {path: sha256(path) for path in Path().iterdir()}
for lam in LAMBDAS:
    began = time.monotonic()
    assert restore(lam, lam) == 0
    seconds = time.monotonic() - began
    expected |= dict.fromkeys(images_in(str(lam)).items(), lam)
moments = random.Random(0)
for _ in range(20):
    for pid in [start(lam) for lam in moments.sample(LAMBDAS, 2)]:
        time.sleep(moments.uniform(0, 3 * seconds))
        os.kill(pid, signal.SIGKILL)
        assert os.waitpid(pid, 0)[1] == signal.SIGKILL, "a run failed by itself"
    seen.add(check(expected))
assert seen != {None}, "the runs never got as far as a result"
# Both are finished, since the kept work of one stays for as long as the other has nothing to do.
for lam in reversed(LAMBDAS):
    assert restore(lam, "out") == 0
    assert check(expected) == lam
    assert images_in("out") == images_in(str(lam))
assert all(sha256(path) == digest for path, digest in inputs.items())
