"""Engines: functions from a Design to an Estimate."""
