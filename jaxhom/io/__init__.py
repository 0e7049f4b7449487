"""Image readers, and writers of tensors, fields and material cards."""
