"""ADMM for the KL-DTGV problem, on a periodic grid."""
