"""Random directions, differences along them, and evaluating many points at once.

Internal: the public face is `zoquasar.value_and_grad` and the oracle keywords.
"""

from zoquasar.oracle._differentiable import differentiable
from zoquasar.oracle._directions import direction, key_data, objective_key
from zoquasar.oracle._evaluate import evaluate, on_cpu
from zoquasar.oracle._formed_leaves import formed_leaves
from zoquasar.oracle._objective import (
    as_scalar,
    check_scalar,
    describe,
    is_real,
    split_aux,
    split_model,
    traceable,
    wants_key,
)
from zoquasar.oracle._on_host import on_host
from zoquasar.oracle._options import (
    OracleOptions,
    ScalarOrSchedule,
    as_count,
    at_step,
    check_evaluation,
    lost_update_advice,
    rounding_advice,
)
from zoquasar.oracle._probes import Estimate, Oracle, Probes, fit_mask, typical_size
from zoquasar.oracle._value_and_grad import estimate_at, value_and_grad

__all__ = [
    "Estimate",
    "Oracle",
    "OracleOptions",
    "Probes",
    "ScalarOrSchedule",
    "as_count",
    "as_scalar",
    "at_step",
    "check_evaluation",
    "check_scalar",
    "describe",
    "differentiable",
    "direction",
    "estimate_at",
    "evaluate",
    "fit_mask",
    "formed_leaves",
    "is_real",
    "key_data",
    "lost_update_advice",
    "objective_key",
    "on_cpu",
    "on_host",
    "rounding_advice",
    "split_aux",
    "split_model",
    "traceable",
    "typical_size",
    "value_and_grad",
    "wants_key",
]
