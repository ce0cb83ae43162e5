"""From a Design and an Estimate to tables: effects, predictions, residuals and LOO."""
