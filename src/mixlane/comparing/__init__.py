"""Several schemes, settings and repeats on one trace."""
