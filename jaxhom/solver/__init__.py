"""The FFT solver. The public names are those of the top-level package."""
