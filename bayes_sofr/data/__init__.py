"""Curves and tables, from the containers that users hold."""
