"""Deblur and denoise photon-count images of fibres."""
