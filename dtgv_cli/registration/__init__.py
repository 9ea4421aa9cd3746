"""Brings the channels of a result into register: beads give each channel's chromatic shift, and it is resampled."""
