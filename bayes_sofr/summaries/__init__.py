"""The tables and sentences that describe a fit or an ensemble."""
