"""The one reader behind every table format.

A format turns its header into a `layout.Layout`. From there `decoder` does the rest, a chunk at a
time: `cells` splits the lines, `clock` times the rows, `values` types the cells, and `series`
keeps rows of equal time apart.
"""
