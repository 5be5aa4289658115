"""Equations and models, checked and distributed once, and their solutions."""
