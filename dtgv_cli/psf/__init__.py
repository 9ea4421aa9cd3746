"""Point-spread functions as arrays."""
