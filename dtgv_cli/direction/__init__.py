"""Estimators of the direction of a texture."""
