"""The numerics of each criterion, on Cholesky factors of the information matrix."""
