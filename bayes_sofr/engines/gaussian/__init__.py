"""The engines that rest on a Gaussian approximation at the mode."""
