"""The files of instruments and of other programs."""
