"""What the problems that learn A, C and D from records share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from zoquasar.problems._problem import Problem, check_sizes
from zoquasar.systems import LinearSystem, linear_loss

Params = dict[str, Any]

_TEST_SHAPE = (10, 500, 1)


def identification_problem(
    rng: np.random.Generator,
    *,
    simulate: Callable[[Params, Any], jax.Array],
    make_loss: Callable[[np.ndarray, np.ndarray, int], Any],
    truth: Params,
    start: Params,
    noise: float,
    num_records: int,
    length: int,
) -> Problem:
    """Record the true system under white inputs; score the last three quarters."""
    check_sizes(num_records=num_records, length=length)
    test_inputs = rng.standard_normal(_TEST_SHAPE)
    inputs = rng.standard_normal((num_records, length, 1))
    outputs = np.asarray(simulate(truth, inputs))
    outputs = outputs + noise * rng.standard_normal(outputs.shape)
    problem = Problem(
        loss=make_loss(inputs, outputs, length // 4),
        x0=start,
        simulate=simulate,
        true_params=truth,
        test_inputs=test_inputs,
        test_outputs=simulate(truth, test_inputs),
    )
    return jax.device_put(problem)


def linear_problem(
    rng: np.random.Generator,
    b: np.ndarray,
    truth: Params,
    start: Params,
    num_records: int,
    length: int,
) -> Problem:
    return identification_problem(
        rng,
        simulate=Partial(_simulate, b),
        make_loss=lambda *records: _KnownInputMatrix(linear_loss(*records), b),
        truth=truth,
        start=start,
        noise=0.01,
        num_records=num_records,
        length=length,
    )


def _simulate(b: jax.Array, params: Params, inputs: Any) -> jax.Array:
    return LinearSystem(B=b, **params).simulate(inputs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _KnownInputMatrix:
    """A linear loss as a function of A, C and D alone."""

    loss: Any
    b: Any

    def __call__(self, params: Params) -> jax.Array:
        return self.loss(LinearSystem(B=self.b, **params))

    def residuals(self, params: Params) -> jax.Array:
        return self.loss.residuals(LinearSystem(B=self.b, **params))
