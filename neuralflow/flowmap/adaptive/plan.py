"""What the choice of one link of a flow map passes on to that of the next."""

from dataclasses import dataclass

from neuralflow.stored import stored_as


@dataclass(frozen=True)
class Plan:
    """Each link's layout stores it, so that a resumed run chooses as an unbroken one does."""

    #: Over composed links Σ (growth · error at the slab's end)², and over direct ones the largest
    #: squared error.
    squared_error: float = stored_as("spent", 0.0)
    work_spent: float = stored_as("work", 0.0)

    # Of composed links.
    slabs_per_interval: float = stored_as("pace", 1.0)
    #: The work that the last search for a repeated link was allowed.
    repeat_allowance: float = stored_as("denied", 0.0)
    #: What direct links would take in their place, by a trial; or 0 if there has been none.
    direct_work: float = stored_as("direct", 0.0)

    # Of direct links.
    point_count: int = stored_as("points", 0)  # on which the last one was trained
    damping: float = stored_as("damping", 10.0)  # with which its fit ended


@dataclass(frozen=True)
class Prospect:
    """What a trial lets one expect of a whole map with links of one kind."""

    error_ratio: float  # the error over what is allowed
    work: float  # that its training still takes
    neurons: int  # that one call at the last time evaluates

    @property
    def meets_target(self) -> bool:
        return self.error_ratio <= 1
