"""The one reader behind every table format, in four stages.

1. `header.finding` finds the table among a file's lines.
2. `header.names` names its columns, and `header.facts` reads what the header states. The result is
   a `Layout`, which a format with a header of fixed form builds by itself.
3. `times.columns` settles the time.
4. `plan` types the values and sorts out long form. The result is a `Plan`.

`decoder` runs these on a file's first rows. From there `rows.body` streams the rest. Each module
called `..._check` watches those rows for one sign that the plan is wrong.

`precedent` lets a table's next files reuse its plan, and `trial` tries advice before it is given.

`cells`, `words` and `roles` serve every stage: they split a line, and say what a cell looks like
and what a name means.
"""
