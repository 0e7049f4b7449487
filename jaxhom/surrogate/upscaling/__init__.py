"""The general network: it turns blocks of voxels into finite elements, which a coarse solve couples."""
