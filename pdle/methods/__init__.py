"""The methods for the differential equations, one to a file."""
