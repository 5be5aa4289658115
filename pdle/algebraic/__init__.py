"""The algebraic equations, by projection or by ADI."""
