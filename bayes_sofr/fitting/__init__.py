"""From a specification and data to a fitted `Result`."""
