"""Stage 1: any source becomes a table of text."""
