"""Stage 2: the table's dates show where its header and its body are."""
