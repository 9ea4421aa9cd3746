"""A seeded property: whatever its flags, a run changes no file that it reads."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from restore_helpers import QUICK, save, stamps, stripes

pytestmark = pytest.mark.usefixtures("no_workers")
FAST = (*QUICK, "--max-iter", 1)


def flags_that_read(random):
    """Each names one file, and several of those are what an earlier run wrote beside its input."""
    choices = {
        "--same-as": ["cells/a.dtgv.json", "cells/b.dtgv.json"],
        "--config": ["cells/a.dtgv.json", "config.yaml"],
        "--psf": ["cells/psf.tif", "cells/b.dtgv.tif"],
        "--background": ["cells/dark.tif", "cells/a.dtgv.tif"],
        "--reference": ["cells/b.tif", "cells/a.dtgv.tif"],
    }
    return {flag: str(random.choice(names)) for flag, names in choices.items() if random.random() < 0.4}


@pytest.mark.parametrize("seed", range(4))
def test_a_run_never_changes_a_file_that_it_reads(dtgv, seed):
    random = np.random.default_rng(seed)
    dtgv("restore", save("first/a.tif"), save("first/b.tif", stripes(seed=1)), *FAST)
    save("first/psf.tif", np.outer(*[np.float32([1, 4, 1])] * 2))
    save("first/dark.tif", np.ones((24, 28), np.uint16))
    Path("config.yaml").write_text("max_iter: 1\n", encoding="utf-8")
    outcomes = set()
    for _ in range(15):
        shutil.rmtree("cells", ignore_errors=True)
        shutil.copytree("first", "cells")
        reading = flags_that_read(random)
        source = str(random.choice(["cells/a.tif", "cells/a.tif", "cells/a.dtgv.tif", "cells"]))
        read = [*reading.values(), *(["cells/a.tif", "cells/b.tif"] if source == "cells" else [source])]
        # An output may be named like any file that is read, or like one whose report is.
        target = random.choice([*read, "cells/a.dtgv.tif", "cells/", "out.tif", "", "", ""])
        flags = [flag for flag in ("--update", "--overwrite", "--preview", "--uncertainty") if random.random() < 0.35]
        flags += ["-o", target] * bool(target) + [word for pair in reading.items() for word in pair]
        flags += FAST[2:] if "--psf" in reading else () if "--same-as" in reading else FAST

        before = {name: (stamps()[Path(name)], Path(name).read_bytes()) for name in read}
        outcomes.add(dtgv("restore", source, *flags, status=None).exit_code == 0)
        assert {name: (stamps().get(Path(name)), Path(name).read_bytes()) for name in read} == before, (source, flags)
    assert outcomes == {True, False}
