# The algorithm as published by di Serafino, Landi and Viola (J. Imaging 7(6):99, 2021).
# The paper tunes lambda on the true image; give yours with --lambda, or it is chosen from the data.
direction: hough
anisotropy: 0.25
alpha0: 2/3
rho: 10
tol: 1e-4
max_iter: 500
boundary: periodic
stencil: backward
precision: float64
raw_psf: true
