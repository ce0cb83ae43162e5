"""Figures of a fit.

A `draw_*` function puts a table on given axes. A `*_panel` function returns a `Panel`: a plot with
its title and caption, not yet drawn. A `plot_*` function returns a whole figure.
"""
