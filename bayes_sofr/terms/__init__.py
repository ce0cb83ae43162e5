"""The terms of a predictor: their bases, their penalties and the preprocessing of their curves.

A term learns its state, such as knots and means, once from the training rows. It then evaluates any
data from that state.
"""
