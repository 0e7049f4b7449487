"""From a cell and its phases to the law of each voxel."""
