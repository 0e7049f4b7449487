"""Plane layers."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from jaxhom._base.tracing import concrete
from jaxhom.geometry.checks import Shape, as_fraction, as_integer, as_shape, flagged, generator


@generator
def laminate(
    shape: Sequence[int], fractions: ArrayLike | Sequence[ArrayLike], *, axis: int = 0, smooth: bool = False
) -> Shaped[Array, "*shape"]:
    """Layers of phases 0, 1, 2, ... stacked along `axis`.

    Args:
        shape: voxels per side.
        fractions: one per phase, summing to 1, or a single number: the fraction of phase 1 of two. May be traced.
        axis: the normal of the layers.
        smooth: return the share of phase 1 in each voxel (two phases only). Otherwise each interface moves to the
            nearest voxel face, and a layer that would vanish is an error.
    """
    shape = as_shape(shape)
    axis = as_integer("axis", axis, 0, len(shape) - 1)
    layers = jnp.asarray(fractions)
    if layers.ndim == 0:
        second = as_fraction(fractions)  # type: ignore[arg-type]
        layers = jnp.stack([1 - second, second])
    if layers.ndim != 1 or layers.size == 0:
        raise ValueError(
            f"fractions must be one number per phase, not of shape {layers.shape}. For more, use jax.vmap."
        )
    if smooth and layers.size != 2:
        raise ValueError(f"A smooth cell holds two phases, but {layers.size} fractions were given. Use smooth=False.")
    cell, whole, resolved = _laminate(layers.astype(jnp.result_type(layers, 1.0)), shape, axis, bool(smooth))
    values, kept = concrete(fractions), concrete(resolved)
    if values is not None and concrete(whole) is not None and not whole:
        raise ValueError(f"fractions must be at least 0 and sum to 1, but {values} sum to {values.sum():g}.")
    if kept is not None and not kept.all():
        raise ValueError(
            f"The layer of phase {np.argmin(kept)} is too thin for {shape[axis]} voxels along axis {axis} and would "
            "vanish. Use more voxels, or smooth=True."
        )
    return cell


@partial(jax.jit, static_argnums=(1, 2, 3))
def _laminate(layers: Array, shape: Shape, axis: int, smooth: bool) -> tuple[Array, Array, Array]:
    """The cell, whether the fractions make a whole, and for each layer whether the cell shows it."""
    side = shape[axis]
    voxel = jnp.arange(side)
    if smooth:
        # Counted from the far face. Selecting the cut voxel, unlike clipping, keeps the derivative whole on a face.
        depth, thickness = voxel[::-1], layers[1] * side
        cut = jnp.minimum(jnp.floor(thickness), side - 1)
        line = jnp.where(depth == cut, thickness - cut, depth < cut)
        resolved = jnp.ones(2, bool)
    else:
        line = (voxel[:, None] + 0.5 >= jnp.cumsum(layers)[:-1] * side).sum(axis=1)
        resolved = (jnp.bincount(line, length=layers.size) > 0) | (layers == 0)
    whole = (layers >= 0).all() & (jnp.abs(layers.sum() - 1) < 1e-5)
    line = flagged(line, whole & resolved.all()).reshape([-1 if other == axis else 1 for other in range(len(shape))])
    return jnp.broadcast_to(line, shape), whole, resolved
