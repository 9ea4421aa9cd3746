"""One array in, one result out: scaling, padding, tiles, and the choice of λ and direction."""
