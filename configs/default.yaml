# What dtgv does with no config. Copy this file to start your own; flags override it.
# psf: auto           # or gauss:2, confocal:na=1.4,wavelength=520nm, none, or a file, relative to this one
dims: auto            # 3 restores a z-stack as one volume, and 2 plane by plane
aberration: auto      # or spherical, or none to keep the optics of a 3-D model as they are typed
align: auto           # or none, to leave rows and planes where they were recorded
penalty: auto         # or root, linear
lambda: auto          # weight of the data: higher is sharper and noisier
strength: 1           # a factor on lambda: below 1 is smoother, and above 1 sharper
direction: auto       # or local, global, hough, none, or degrees
anisotropy: auto      # in (0, 1]: lower follows the direction more strictly
background: 0         # camera offset plus stray light, in the input's units, or auto, or a dark frame
gain: auto            # counts for each photon
no_data: auto         # or none, or the value of pixels that were never measured
saturation: auto      # or none, or the level
boundary: open        # or periodic, as in the paper
stencil: auto         # or centred, backward
alpha0: 2/3           # alpha1 is 1 - alpha0 unless it is given
rho: auto
tol: 1e-3
max_iter: 500
precision: float32
