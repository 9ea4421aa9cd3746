"""How a Problem is minimised: by ADMM, whose linear step is inverted in the spectrum. Start with solve.py."""
