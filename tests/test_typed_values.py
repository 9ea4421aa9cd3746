"""Numbers, units and words as people type them."""

import pytest

from dtgv_cli.common.quantities import microns_per, parse_length, seconds_per
from dtgv_cli.errors import SettingError
from dtgv_cli.settings import parse_values


@pytest.mark.parametrize(
    ("key", "typed", "meant"),
    [
        ("direction", "30°", 30),
        ("direction", "-30.5 deg", -30.5),
        ("direction", "30°, 10°", (30, 10)),
        ("stencil", "Centered", "centred"),
        ("format", "zarr", "ome-zarr"),
    ],
)
def test_a_value_reads_as_meant(key, typed, meant):
    assert parse_values({key: typed}) == {key: meant}


@pytest.mark.parametrize(
    ("key", "typed", "advice"),
    [
        ("max_iter", "1,000", "write 1000$"),
        ("max_iter", "2,500", "write 2500$"),
        ("lambda", "1,000", "write 1000$"),
        ("lambda", "1,234,567.5", r"write 1234567\.5$"),
        ("lambda", "2,500", r"write 2500, or 2\.5 if"),
        ("lambda", "1.000,5", r"write 1000\.5$"),
        ("anisotropy", "0,125", r"decimal comma; write 0\.125$"),
        ("tol", "1,5e-3", r"decimal comma; write 1\.5e-3$"),
        ("background", "100,400", "per channel, repeat the option"),
        ("gain", "1,2,4", "per channel, repeat the option"),
        ("pixel_size", "65 nn", "'nn' is not a unit"),
        ("pixel_size", "nm", "not a number"),
        ("lambda", "30°", "not a number"),
    ],
)
def test_the_advice_is_right(key, typed, advice):
    with pytest.raises(SettingError, match=advice):
        parse_values({key: typed})


@pytest.mark.parametrize("typed", ["130nm", "130 NM", "0.13µm", "0.13 microns", "1.3e-4mm", "1300Å", "130 nanometres"])
def test_a_length_takes_any_unit(typed):
    length = parse_length(typed)
    assert (length.value, length.physical) == (pytest.approx(0.13), True)


def test_every_unit_of_the_ome_schema_has_its_size():
    prefixes = ["y", "z", "a", "f", "p", "n", "µ", "m", "", "k", "M", "G", "T", "P", "E", "Z", "Y"]
    factors = dict(zip(prefixes, (1000.0**n for n in range(-8, 9)), strict=True))
    for prefix, factor in (factors | {"c": 0.01, "d": 0.1, "da": 10, "h": 100}).items():
        assert (microns_per(prefix + "m") / 1e6 / factor, seconds_per(prefix + "s") / factor) == pytest.approx((1, 1))
    metres = {"Å": 1e-10, "thou": 2.54e-5, "li": 2.1167e-3, "in": 0.0254, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344}
    metres |= {"ua": 1.496e11, "ly": 9.4607e15, "pc": 3.0857e16, "pt": 3.5278e-4}
    assert all(microns_per(unit) / 1e6 / size == pytest.approx(1, rel=1e-4) for unit, size in metres.items())
    assert [seconds_per(unit) for unit in ("min", "h", "d")] == [60, 3600, 86400]
    assert [microns_per(unit) for unit in ("pixel", "reference frame", "", None, "ms", "1/nm")] == [None] * 6
