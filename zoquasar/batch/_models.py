"""The two quadratic models, each from a point and its probes along the axes."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar.batch._linalg import diagonal, dot, gram, identity, norm, once
from zoquasar.batch._setup import Box, Setup
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.core import has_effect
from zoquasar.methods._local.scaling import sizes_by_effect

_NARROW = 1e-5  # an interval, in sizes, whose truncation error does not count


class Model(NamedTuple):
    """g·s + sᵀHs/2 round a point, for s in units of the sizes.

    For a fit, the merit is the sum of squares over that at the point.
    """

    level: Array  # the value, or the norm of the residuals
    first_level: Array
    gradient: Array
    hessian: Array
    secant: Array  # for a fit, the part of the Hessian that is not 2JᵀJ
    curvatures: Array  # for a value, its second differences
    error: Array  # of the Hessian's diagonal
    rounding: Array  # of the merit
    tolerance: Array  # a reduction that the user does not care for
    is_exact: Array  # the residuals are zero to rounding, so nothing can be lower
    is_narrow: Array  # the differences are as accurate as they can be
    intervals: Array  # for the next differences, unless the step asks for longer ones
    sizes: Array
    largest: Array  # see `sizes_by_effect`
    steepest: Array
    is_faint: Array  # the entry has no effect here
    is_weak: Array  # its effect here is not clear
    was_clear: Array  # it has had a clear effect somewhere

    @classmethod
    def blank(cls, setup: Setup, box: Box, x: Array) -> "Model":
        zeros, zero = xp.zeros_like(x), xp.zeros_like(x[0])
        matrix = xp.zeros((len(x), *x.shape), x.dtype)
        sizes = xp.where(box.scale > 0, box.scale, xp.abs(x) + (x == 0))
        sizes = xp.minimum(sizes, box.width)
        first = max(
            c.FIRST_INTERVAL, setup.eps ** (0.5 if setup.has_residuals else 0.3)
        )
        return cls(
            *(
                zero + np.inf,
                zero + np.inf,
                zeros,
                matrix,
                matrix,
                zeros,
                zeros,
                zero,
                zero,
            ),
            *(zero > 0, zero > 0, zeros + first, sizes, xp.where(x == 0, 0, sizes)),
            *(zeros, zeros > 0, zeros > 0, zeros > 0),
        )


class Probed(NamedTuple):
    model: Model
    reduction: Array  # of the old model's merit
    gains: Array  # the reduction at each probe of the first side, in the new merit
    changed: Array  # whether that probe changed anything


def _outer(vector: Array, step: Array) -> Array:
    """vvᵀ/vᵀs, of which a BFGS update adds one and takes away another."""
    return vector[:, None] * (vector / dot(vector, step))


def gauss_newton(
    setup: Setup,
    box: Box,
    old: Model,
    x: Array,
    step: Array,
    offsets: Any,
    outputs: Array,
) -> Probed:
    """From forward differences of the residuals."""
    eps, tiny = setup.eps, float(xp.finfo(x.dtype).tiny)
    # In this unit the squares stay in range.
    unit = xp.maximum(xp.max(xp.abs(outputs[0]), 0), tiny)
    is_probe = (np.arange(len(outputs)) > 0)[:, None, None]
    products = gram((outputs - xp.where(is_probe, outputs[0], 0)) * (1 / unit))
    squares = products[0, 0]
    misfit = unit * xp.sqrt(squares)
    products = products * (1 / xp.maximum(squares, tiny))
    cross, products = products[0, 1:], products[1:, 1:]
    changes = diagonal(products)
    per_move = xp.where(offsets[0] == 0, 0, 1 / offsets[0])
    steepness = xp.sqrt(changes) * xp.abs(per_move)

    is_first = old.first_level == np.inf
    first_level = xp.where(is_first, misfit, old.first_level)
    steepest = xp.maximum(old.steepest, steepness * misfit)
    sizes, largest = sizes_by_effect(
        old.largest, x, first_level / steepest, 1 / steepness, box.start == 0
    )
    given = xp.maximum(old.sizes, xp.abs(x - box.start))
    sizes = xp.minimum(xp.where(box.scale > 0, given, sizes), box.width)
    sizes = once(xp.where(sizes > tiny / eps**2, sizes, old.sizes))

    effects, extents = steepness * sizes, box.magnitude(x) / sizes
    # The rounding of the residuals, over their norm.
    blur = once(eps * (1 + dot(effects, extents + c.LEAST_EXTENT)))
    floor = xp.where(effects > 0, xp.sqrt(blur / effects), c.FIRST_INTERVAL)
    floor = xp.maximum(xp.minimum(floor, c.LONGEST_FORWARD), 8 * eps * extents)
    per_size = per_move * sizes
    gradient = 2 * cross * per_size
    hessian = 2 * products * per_size * per_size[:, None]
    is_wide = xp.abs(offsets[0]) > sizes * xp.maximum(_NARROW, 10 * floor)
    gradient, hessian = once((gradient, hessian))
    ratio = misfit / old.level
    reduction = (1 - ratio) * (1 + ratio)

    # Where progress is slow, the term that Gauss-Newton leaves out matters. As Fletcher
    # and Xu (1987) do, correct the Hessian by a BFGS update for the last step.
    growth, s = sizes / old.sizes / ratio, step / sizes
    image = dot(hessian, s)
    earlier = growth * dot(old.hessian, s * growth)
    y = gradient - old.gradient * growth / ratio + (image - earlier) / 2
    y, image = once((y, image))
    is_slow = (reduction > 0) & (reduction < c.SLOW_GAIN)
    has_secant = is_slow & (dot(s, y) > c.POWELL_DAMPING * dot(s, image))
    # A little of the old curvature stays, so that rounding leaves the sum definite.
    secant = xp.where(once(has_secant), _outer(y, s) - 0.999 * _outer(image, s), 0)

    influence = effects * xp.maximum(extents, 1)  # of a move by the size or magnitude
    model = Model(
        level=misfit,
        first_level=first_level,
        gradient=gradient,
        hessian=hessian,
        secant=secant,
        curvatures=old.curvatures,
        error=2 * (blur * per_size) ** 2 + 8 * eps * effects**2,
        rounding=2 * eps + 2 * blur / len(outputs[0]) ** 0.5,
        tolerance=xp.zeros_like(misfit)
        + (c.DEFAULT_TOL if setup.tol is None else setup.tol),
        is_exact=(blur > 0.5)
        | (misfit <= xp.maximum(eps**4 * first_level, tiny / eps)),
        is_narrow=~xp.any(is_wide, 0),
        intervals=floor,
        sizes=sizes,
        largest=largest,
        steepest=steepest,
        is_faint=~has_effect(influence, xp.ones_like(misfit)),
        is_weak=influence < c.CLEAR_EFFECT,
        was_clear=old.was_clear | (influence > c.CLEAR_EFFECT),
    )
    return Probed(model, reduction, -2 * cross - changes, changes > 0)


def bfgs(
    setup: Setup,
    box: Box,
    old: Model,
    x: Array,
    step: Array,
    offsets: Any,
    outputs: Array,
) -> Probed:
    """From central differences of the value, and the BFGS update of the old Hessian.

    Second differences give the first Hessian, the intervals and each entry's effect.
    """
    eps, n, sizes, value = setup.eps, len(x), old.sizes, outputs[0, 0]
    rises = outputs[1 : n + 1, 0] - value, outputs[n + 1 :, 0] - value
    a, b = offsets[0] / sizes, offsets[1] / sizes
    signed = xp.where(a == 0, 0, 2 * (rises[0] / a - rises[1] / b) / (a - b))
    gradient = xp.where(a == 0, 0, rises[0] / a - signed * a / 2)
    curvatures, extents = xp.abs(signed), box.magnitude(x) / sizes + c.LEAST_EXTENT

    is_first = old.first_level == np.inf
    first_level = xp.where(is_first, value, old.first_level)
    # The terms of the value round as x does. Near zero, the fall so far sets a floor.
    bowl = dot(curvatures, extents**2)
    terms = dot(xp.abs(gradient), extents) + xp.sqrt(bowl) * xp.sqrt(xp.abs(value))
    floor = eps**0.75 * xp.minimum(xp.abs(first_level - value), bowl) + eps * bowl
    rounding = eps * (xp.abs(value) + terms + floor)
    reach = xp.maximum(extents, 1)
    wanted = xp.sqrt(max(1e4, eps**-0.45) * rounding / curvatures)
    intervals = xp.maximum(xp.fmin(wanted, eps**0.2 * reach), 8 * eps * extents)
    effects = (xp.abs(gradient) + curvatures * reach) * reach

    s, y = step / sizes, gradient - old.gradient
    image = dot(old.hessian, s)
    expected, found = dot(s, image), dot(s, y)
    # Self-scaling, and Powell's damping, as in the local solver's model.
    scale = xp.clip(found / expected, 1 / c.MAX_SELF_SCALING, 1)
    image, expected = scale * image, scale * expected
    damped = xp.maximum(found, c.POWELL_DAMPING * expected)
    y = xp.where(
        found < damped,
        image + (y - image) * (expected - damped) / (expected - found),
        y,
    )
    updated = scale * old.hessian + _outer(y, s) - _outer(image, s)
    guess = xp.where(identity(n), xp.maximum(curvatures, norm(gradient) / 100), 0)
    hessian = xp.where(expected > 10 * rounding, updated, old.hessian)
    model = old._replace(
        level=value,
        first_level=first_level,
        gradient=gradient,
        hessian=xp.where(is_first, guess, hessian),
        curvatures=signed,
        error=xp.where(a == 0, 0, 2 * rounding / xp.abs(a * b)),
        rounding=rounding,
        tolerance=(0 if setup.tol is None else setup.tol) * xp.abs(value),
        is_narrow=xp.all(xp.abs(a) <= 10 * intervals, 0),
        intervals=intervals,
        is_faint=effects <= eps**-0.35 * rounding,
        is_weak=effects <= c.CLEAR_EFFECT * xp.abs(value),
        was_clear=old.was_clear | (effects > c.CLEAR_EFFECT * xp.abs(value)),
    )
    return Probed(model, old.level - value, -rises[0], rises[0] != 0)
