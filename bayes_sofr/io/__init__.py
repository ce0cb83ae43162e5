"""Reading tables and spectra from files into DataFrames.

`reading` has the entry points. A text file passes through `decoding` (bytes to UTF-8), `cells`
(text to a header and cells), `tidying` (removing rows that are not samples), `columns` (cells to
numbers) and `naming` (the names of curves' columns). `cell_tables` runs the last three steps.
"""
