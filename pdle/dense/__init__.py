"""Small matrices, with NumPy and SciPy alone."""
