"""From the text of a table's cells to numbers, times, names and places."""
