"""Sizes past which dtgv refuses before it allocates. All lie well above real use."""

MAX_PLANE_PIXELS = 2**31
MAX_PLANES = 1_000_000
# Decoded bytes for each byte of a file. An all-black mask under Zstandard reaches about 30,000.
MAX_COMPRESSION_RATIO = 100_000
MAX_PSF_WIDTH = 2049
MAX_PSF_FILE_WIDTH = 8192
MAX_PHANTOM_WIDTH = 8192
MAX_CONFIG_BYTES = 64 * 1024
# A JSON report serves as a config too, and has an entry for every plane.
MAX_REPORT_BYTES = 64 * 1024 * 1024
MAX_CONFIG_DEPTH = 8
