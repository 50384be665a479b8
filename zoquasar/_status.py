"""Why a solve stopped."""

import enum

RUNNING = 0


class Status(enum.IntEnum):
    """Why a solve stopped. Only `CONVERGED` and `TARGET` count as success."""

    # Checkpoints store these numbers.
    CONVERGED = 1
    TARGET = 2
    MAX_EVALS = 3
    MAX_STEPS = 4
    MAX_SECONDS = 5
    CALLBACK = 6
    FLAT = 7
    DIVERGED = 8
    NON_FINITE = 9
    INFEASIBLE = 10
