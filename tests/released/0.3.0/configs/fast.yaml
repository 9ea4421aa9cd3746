# A quicker look. It skips the choice of direction and anisotropy, and stops sooner.
direction: local
anisotropy: 0.3
tol: 5e-3
