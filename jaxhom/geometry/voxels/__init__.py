"""From a shape to voxels: what the generators share."""
