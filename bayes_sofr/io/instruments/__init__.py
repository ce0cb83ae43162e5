"""Readers for the files of spectrometers, and for MATLAB and R data files."""
