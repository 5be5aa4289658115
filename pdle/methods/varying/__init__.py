"""Equations whose coefficients are functions of t, by the transition-matrix theorem."""
