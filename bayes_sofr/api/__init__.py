"""The facades: the classes and functions that users hold."""
