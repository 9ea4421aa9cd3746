"""What every part shares and that needs no NumPy: units, parsers, limits, warnings, and the record of the optics."""
