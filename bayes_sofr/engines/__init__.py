"""The fitting methods. Each engine turns a `Design` into an `Estimate`."""
