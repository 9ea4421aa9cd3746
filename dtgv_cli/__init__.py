"""Deblur and denoise photon-count images of fibres."""

from dtgv_cli.version import __version__

__all__ = ["Direction", "Result", "__version__", "estimate_direction", "restore"]

# The command imports this package too, and must not wait for NumPy and numba to show its help.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from dtgv_cli.api import Direction, Result, estimate_direction, restore


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dtgv_cli import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
