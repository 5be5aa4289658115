"""Reading matrices and models: one module a format, and `load` for all of them."""
