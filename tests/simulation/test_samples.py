from pathlib import Path

import numpy as np
import pytest
import tifffile

from dtgv_cli.simulation.kinds import KINDS
from dtgv_cli.simulation.phantom import fibre_phantom

SAMPLES = Path(__file__).parents[2] / "sample_data"


def test_the_commands_in_the_readme_remake_the_samples(dtgv):
    for line in (SAMPLES / "README.md").read_text(encoding="utf-8").partition("## Remaking")[2].splitlines():
        if line.startswith("    dtgv "):
            dtgv(*line.split()[1:])
    names = sorted(path.name for path in SAMPLES.glob("*.tif") if ".dtgv." not in path.name)
    assert sorted(path.name for path in Path("sample_data").iterdir()) == names
    for name in names:
        np.testing.assert_allclose(tifffile.imread(f"sample_data/{name}"), tifffile.imread(SAMPLES / name), rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 1), (2, 31), (40, 17)])
def test_a_phantom_of_any_size_is_positive_with_maximum_1(kind, shape):
    phantom = fibre_phantom(shape, kind)
    assert phantom.shape == shape
    assert 0 < phantom.min() <= phantom.max() == 1
