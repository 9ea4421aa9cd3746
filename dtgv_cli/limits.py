"""Sizes past which dtgv refuses before it allocates. All lie well above real use."""

MAX_PLANE_PIXELS = 2**31
MAX_PLANES = 1_000_000
MAX_PSF_WIDTH = 2049
MAX_CONFIG_BYTES = 64 * 1024
MAX_CONFIG_DEPTH = 8
