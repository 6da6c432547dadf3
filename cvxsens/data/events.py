"""The codes that say how each time ended: in censoring, or in an event of some cause."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cvxsens.errors import DataError, argument, listing, warn

if TYPE_CHECKING:
    from cvxsens.data.sample import Sample


def event_code(sample: Sample, cause: float | str | None) -> float:
    """The code in ``sample.events`` of the cause that counts."""
    if cause is None:
        return 1.0
    return float(cause)


def check_times(sample: Sample, cause: float | None) -> None:
    sample.table.refuse_rows(sample.outcome < 0, f"The time {sample.roles.outcome!r} is negative in")
    codes = np.unique(sample.events[sample.responded]).tolist()
    holds = f"The event {sample.roles.event!r} holds {listing((f'{code:g}' for code in codes), 4)}"
    recode = argument("event", f"{sample.event_columns[0]} == {codes[-1]:g}")
    if is_from_r := codes == [1, 2]:
        holds += " and no 0, so these are probably R's codes for censored and dead. If so, pass " + recode
    if cause is None and not set(codes) <= {0, 1}:
        raise DataError(
            holds
            + ". "
            + (
                ""
                if is_from_r
                else "If one code is the event and the rest mean censored, name it as in " + recode + ". "
            )
            + "If 0 means censored and the other codes are competing events, name the one that counts, as in "
            + argument("cause", (first := next(filter(None, codes))), python=f"Risk(horizon, cause={first:g})")
            + ".",
            argument="event",
        )
    if cause is not None and cause not in codes:
        raise DataError(holds + f". None has the cause {cause:g}: choose one of those codes.", argument="statistic")
    if len(codes) > 1 and 0 not in codes:
        warn(holds + ". As it stands, no time is censored: only the code 0 means that.")
