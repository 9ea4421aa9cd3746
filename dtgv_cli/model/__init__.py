"""What is minimised: the Recipe resolves the flags, and `build_problem` turns an observation into a Problem."""
