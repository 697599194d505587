"""The one reader behind every table format, in four stages.

1. `finding` finds the table among a file's lines.
2. `names` names its columns, and `facts` reads what the header states. The result is a `Layout`,
   which a format with a header of fixed form builds by itself.
3. `time_columns` settles the time.
4. `plan` types the values and sorts out long form. The result is a `Plan`.

`decoder` runs these on a file's first rows. From there `body` streams the rest: `splitting` cuts
the cells, `row_times` times the rows, `values` parses the cells, `series` keeps rows of equal time
apart, and `checks` warns of what the first rows did not show.
"""
