"""Figures. `draw_*` functions put a table on axes, and `plot_*` functions return a whole figure."""
