"""From a description of particles to a cell: what spheres, fibers, short fibers and ellipsoids have in common."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxhom._base.limits import require_at_most
from jaxhom._base.tracing import concrete
from jaxhom.geometry.checks import Shape, as_fraction, as_key, as_number, as_shape, as_size, flagged, grid_of
from jaxhom.geometry.particles.bodies import Packing, Particles
from jaxhom.geometry.particles.drawing import draw_distances, draw_labels, draw_shares
from jaxhom.geometry.particles.orientations import TOLERANCE
from jaxhom.geometry.particles.placement import count_for, pack, poses_of, settle
from jaxhom.geometry.particles.sizes import MAX_PARTICLES, Ranges, as_ranges, sized
from jaxhom.geometry.voxels.phases import Phases, as_phases, label_phases, random_pockets, reach_for, require_room

# The fraction that rearrangement aims for unless told otherwise, by the number of dimensions.
DENSE = {2: 0.6, 3: 0.5}
# Round-off in a fraction must not put it out of reach.
SLACK = 1e-6
# Folded into the key for the voids. The particles use the first three keys that it splits into.
VOIDS = 2**20


class Plan(NamedTuple):
    """What a cell is compiled for."""

    grid: Shape
    particles: Particles
    capacity: int
    limit: float
    pinned: bool  # whether the packing is the one for `limit`, whatever the fraction
    smooth: bool
    coating_reach: int
    void_reach: int


class Outcome(NamedTuple):
    """What a packing came to. Whatever is wrong here has flagged the cell."""

    reached: Array  # the fraction that it holds
    parted: Array  # whether it settled at the sizes asked for
    misfit: Array | float  # of the orientation tensor
    matrix: Array  # the fraction left for voids


def particle_cell(
    key: Array,
    shape: Shape,
    fraction: ArrayLike,
    particles: Particles,
    smooth: bool,
    max_fraction: float | None,
    coating: ArrayLike | None,
    voids: ArrayLike | None,
    void_radius: ArrayLike,
    ranges: Ranges | None,
) -> Array:
    """A cell of `particles`, whose sizes are as the user gave them. The arguments are those of `spheres`."""
    options = {"fraction": fraction, "coating": coating, "voids": voids, "void_radius": void_radius}
    key, share, side = as_key(key), as_fraction(fraction), max(shape)
    phases, void_size = as_phases(coating, voids, smooth, side), as_size("void_radius", void_radius)
    ranges, inside = as_ranges(ranges, particles.sizes | options)
    largest = options | {name: high for name, (_, high) in ranges.items()}
    as_shape(shape, fields=8 if phases.wanted or ranges else 2)

    if max_fraction is None and "fraction" in ranges:
        max_fraction = ranges["fraction"][1]
    if max_fraction is None and ranges.keys() & particles.sizes.keys():
        raise ValueError("Sizes with ranges need max_fraction as well. Set it to the largest fraction that you use.")
    limit = DENSE[len(particles.box)] if max_fraction is None else as_number("max_fraction", max_fraction, highest=1)
    particles, capacity, turns, sizes = sized(particles, ranges, limit, side, smooth)
    asked = concrete(fraction)
    if asked is not None and asked > limit + SLACK:
        raise ValueError(
            f"fraction={asked:g} is above the {limit:g} that this packing reaches at most. "
            f"Lower it, or try a denser packing with max_fraction={asked:g}."
        )
    _check_phases(particles, largest["coating"], voids, void_radius)

    coating_reach = 0 if coating is None else reach_for(largest["coating"], side)  # type: ignore[arg-type]
    void_reach = 0 if voids is None else reach_for(largest["void_radius"], side)  # type: ignore[arg-type]
    pinned = max_fraction is not None
    plan = Plan(grid_of(shape), particles, capacity, limit, pinned, bool(smooth), coating_reach, void_reach)
    cell, outcome = _build(plan, key, share, turns, sizes, phases, void_size, inside)
    if asked is not None and concrete(outcome.reached) is not None:
        _explain(outcome, float(asked))
        require_room(voids, outcome.matrix, cell.size)
    return cell.reshape(shape)


def _coating_fits(particles: Particles, coating: Any) -> Any:
    """Distances are taken from the image with the nearest center, which for a long particle must be the nearest."""
    return particles.round or 2 * (particles.reach + coating) <= min(particles.box) + SLACK


def _check_phases(particles: Particles, coating: Any, voids: Any, void_radius: Any) -> None:
    if coating is not None and concrete(coating) is not None and not _coating_fits(particles, coating):
        raise ValueError(
            f"With a coating of {coating:g} a particle is {2 * (particles.reach + coating):g} across, and does not fit "
            f"the cell's shortest side, {min(particles.box):g}. Use smaller particles."
        )
    if voids is not None and concrete((voids, void_radius)) is not None:
        count = float(voids) / max(particles.ball(float(void_radius)), 1e-300)
        subject = f"voids={voids:g} with void_radius={void_radius:g} takes"
        require_at_most(subject, count, MAX_PARTICLES, "voids", "Use larger ones.")


def _explain(outcome: Outcome, asked: float) -> None:
    """Raise for whatever flagged a cell that was built from concrete values."""
    if not outcome.parted:
        raise ValueError(
            "The particles jam at these sizes, in the packing that was placed for their ranges. "
            "Narrow the ranges, lower max_fraction or the gap, or try another key."
        )
    if asked > float(outcome.reached) + SLACK:
        raise ValueError(
            f"The particles jam at a fraction of {outcome.reached:.4g}, short of the {asked:g} asked for. "
            "Lower the fraction, use smaller or shorter particles or a smaller gap, or try another key."
        )
    if not outcome.misfit <= TOLERANCE:
        raise ValueError(
            f"The cell holds too few fibers to meet the orientation tensor to {TOLERANCE}: they miss it by "
            f"{outcome.misfit:.3f}. Use thinner or shorter fibers, or a fraction nearer to any max_fraction."
        )


@partial(jax.jit, static_argnums=0)
def _build(
    plan: Plan,
    key: Array,
    fraction: Array,
    turns: dict[str, Any],
    sizes: dict[str, Array],
    phases: Phases,
    void_radius: Array,
    valid: Array,
) -> tuple[Array, Outcome]:
    valid &= (fraction >= 0) & (fraction <= plan.limit + SLACK)
    asked = jnp.where(valid, jax.lax.stop_gradient(fraction), 0)
    particles = plan.particles.changed(turns)
    target = jnp.asarray(plan.limit) if plan.pinned else asked
    packing, parted = pack(key, particles, plan.capacity, target, plan.limit), jnp.array(True)
    if sizes:
        # A flagged cell keeps the sizes that it was placed at, where nothing has to settle.
        sizes = {name: jnp.where(valid, size, getattr(particles, name)) for name, size in sizes.items()}
        single = particles.changed({name: size.astype(jnp.float32) for name, size in sizes.items()})
        packing = packing._replace(poses=poses_of(key, single, plan.capacity, target.astype(jnp.float32)))
        packing, parted = settle(single, packing, target.astype(jnp.float32))
        particles = particles.changed({name: size.astype(fraction.dtype) for name, size in sizes.items()})

    reached = particles.filled(packing.poses, packing.count.astype(fraction.dtype))
    misfit = particles.misfit(packing.poses, asked)
    packing = packing._replace(count=count_for(particles, packing.poses, asked, packing.count))
    matrix = 1 - asked
    if plan.smooth:
        cell = draw_shares(particles, packing, plan.grid, fraction)
    elif phases.wanted or sizes:
        cell, matrix = _exact_labels(plan, key, particles, packing, asked, phases, void_radius)
    else:
        cell = draw_labels(particles, packing, plan.grid, fraction)
    valid &= parted & (asked <= reached + SLACK) & (misfit <= TOLERANCE)
    return flagged(cell, valid), Outcome(reached, parted, misfit, matrix)


def _exact_labels(
    plan: Plan, key: Array, particles: Particles, packing: Packing, fraction: Array, phases: Phases, void_radius: Array
) -> tuple[Array, Array]:
    """Labels in which each phase has its volume to a voxel, and the fraction that was left for voids."""
    side = max(plan.grid)
    phases, void_radius = jax.lax.stop_gradient((phases, void_radius))
    coating = jnp.zeros(()) if phases.coating is None else phases.coating
    surface, coated = draw_distances(particles, packing, plan.grid, fraction, coating * side, plan.coating_reach)
    sound = void_radius > 0

    def pockets(matrix: Array, count: Array) -> Array:
        return random_pockets(
            jax.random.fold_in(key, VOIDS), void_radius * side, plan.void_reach, matrix, count * sound
        )

    cell, matrix = label_phases(surface, coated, fraction, phases, pockets)
    return flagged(cell, sound & _coating_fits(particles, coating)), matrix
