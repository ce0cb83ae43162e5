"""The public classes and functions, which check arguments and call the layers below."""
