"""Stage 5: the grid is judged as a yield curve through time, whatever its labels said."""
