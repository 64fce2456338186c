"""The machinery of a log-linear fit: designs, sums over cells and Newton steps."""
