"""The budget for optional work: a counted amount of work, and a deadline.

Searches count their work instead of timing it, so that a seed gives the same circuit on every
machine. The clock matters only if the user sets `time_limit`.
"""

import math
import time
from dataclasses import dataclass


def is_past_deadline(deadline: float) -> bool:
    """Return whether `time.time()` has reached `deadline`."""
    return time.time() >= deadline


@dataclass
class WorkBudget:
    """The work that a search may still do, in the search's own unit.

    Attributes:
        remaining: The work that is left. `charge` can make it negative.
        deadline: A timestamp, as from `time.time`.
        parent: A budget that is also charged for the work of this one.

    >>> budget = WorkBudget(3)
    >>> budget.create_child(2).try_charge(2), budget.try_charge(2), budget.remaining
    (True, False, 1)
    """

    remaining: float = math.inf
    deadline: float = math.inf
    parent: "WorkBudget | None" = None

    @property
    def is_expired(self) -> bool:
        """Whether the deadline has passed."""
        return is_past_deadline(self.deadline)

    @property
    def is_exhausted(self) -> bool:
        """Whether no work remains or the deadline has passed."""
        return self.remaining <= 0 or self.is_expired

    def try_charge(self, work: float) -> bool:
        """Charge `work` if that much remains, and return whether it was charged."""
        if work > self.remaining:
            return False
        self.charge(work)
        return True

    def charge(self, work: float) -> None:
        """Subtract `work` from this budget and its ancestors, even if less remains."""
        self.remaining -= work
        if self.parent is not None:
            self.parent.charge(work)

    def create_child(self, work: float) -> "WorkBudget":
        """Return a budget of `work` with the same deadline, which also charges this one."""
        return WorkBudget(work, self.deadline, self)
