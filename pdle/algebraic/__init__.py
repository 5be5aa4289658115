"""Krylov spaces, projection on them, and the algebraic equations."""
