"""Data distributed by rows, and the solves with it."""
