"""What is fitted to the image: λ, the anisotropy, the penalty, the optics and the out-of-field light."""
