psf: gauss:1.5
lambda: 6
direction: local
anisotropy: 0.3
background: 5
max-iter: 200
