# No direction: the Hessian's norm alone, for textures that have none and as a baseline.
# For second-order TGV proper, add `stencil: backward`.
direction: none
