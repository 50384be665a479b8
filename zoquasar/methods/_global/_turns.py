"""Sharing the evaluations among the three explorers, without knowing the budget.

Each has an account, and the lowest account takes the next turn. An evaluation costs
less for the explorer that found the best point, which therefore gets most of them.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from zoquasar._arrays import xp

SCATTER, SMOOTH, EVOLVE = range(3)
_EXPLORERS = np.arange(3, dtype=np.int32)

# The explorers' shares: a row for each holder of the record, and the last for noise,
# which makes descents dear and leaves populations as they are.
_SHARES = ((9.0, 1.0, 1.5), (0.7, 2.0, 3.5), (1.0, 1.0, 8.0), (2.0, 2.0, 5.0))
_FAVOURED_SHARE = 15.0
_OPENING_ACCOUNTS = (0.0, 1.0, 7.0)  # for each entry


class Turns(NamedTuple):
    accounts: Array
    explorer: Array  # whose turn it is
    holder: Array  # who found the best point
    num_batches: Array  # in this turn so far

    @classmethod
    def begin(cls, n: int, dtype: Any) -> "Turns":
        accounts = n * xp.asarray(_OPENING_ACCOUNTS, dtype)
        first = xp.int32(SCATTER)
        return cls(accounts, first, first, xp.zeros((), dtype))

    def charged(self, count: int, favoured: Array, noisy: Array) -> "Turns":
        row = xp.where(noisy, len(_SHARES) - 1, self.holder)
        shares = xp.asarray(_SHARES, self.accounts.dtype)[row]
        shares = xp.where(favoured, _FAVOURED_SHARE, shares)
        costs = xp.where(self.explorer == _EXPLORERS, count / shares, 0)
        return self._replace(accounts=self.accounts + costs)

    def passed(self, barred: Array) -> "Turns":
        """Give the turn on. A `barred` scatter saves nothing up for later."""
        open_accounts = xp.where(
            barred & (_EXPLORERS == SCATTER), xp.inf, self.accounts
        )
        return self._replace(
            accounts=xp.maximum(self.accounts - xp.min(open_accounts), 0),
            explorer=xp.argmin(open_accounts).astype(xp.int32),
            num_batches=xp.zeros_like(self.num_batches),
        )
