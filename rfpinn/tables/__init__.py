"""This package reads numeric tables from the files that people really have, and interpolates them.

It takes delimited text, spreadsheets and NumPy archives, with titles, units, totals and time stamps in them.
Text that could be read in two ways is refused, with its line number. Read the files in this order:

1. `table` defines the input and the result, and `reading` holds the entry points.
2. The stages of reading: `formats` turns a file into lines, `cells` splits a line and parses numbers,
   `headings` matches headings to wanted names, `header_search` finds where the data start, and `rows`
   converts them, with `time_stamps` for dates and times. `cell_errors` finds the error values in a spreadsheet,
   with `compound_file` for the oldest format.
3. `outlines` reads the vertices of a polygon, including the usual airfoil files.
4. `interpolation` turns rows into a function for use in formulas, with the numerics in `interpolants`.
   `control_net` bounds such a function over boxes.
"""
