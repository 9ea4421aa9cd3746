"""Test images with a known truth."""
