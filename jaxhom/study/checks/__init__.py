"""What a study measures about its own errors: those of the grid, of the network and of the far tails."""
