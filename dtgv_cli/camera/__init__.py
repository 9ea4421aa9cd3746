"""From pixels to an observation: offset, gain and noise, and the pixels that are no true measurements."""
