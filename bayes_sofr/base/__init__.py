"""What every layer may use: arrays, limits, notes, progress and parallel work."""
