"""Whether some weights are in a set."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from cvxsens.errors import listing
from cvxsens.results.printable import Printable
from cvxsens.results.report import Grid, Report

_MOST_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Membership(Printable):
    """Whether some weights are in a set: true if they are. `ConstraintSet.contains` makes it.

    Attributes
    ----------
    model : str
    side : {"lower", "upper"} or None
        The bound of the effect whose set was used. None if both bounds have the same set.
    tolerance : float

    Examples
    --------
    >>> membership = cs.OddsRatio(1.5).contains(study, study.bounds(cs.OddsRatio(2)).weights["lower"])
    >>> bool(membership), membership.to_frame()["term"].unique().tolist()
    (False, ['lower limits', 'upper limits'])
    """

    model: str
    side: str | None
    tolerance: float
    _tried_both: bool
    _arms: tuple[str, ...]
    _breaches: pd.DataFrame

    def __bool__(self) -> bool:
        return bool(self._breaches.empty)

    def to_frame(self) -> pd.DataFrame:
        """One row for each constraint that is violated, by ``level``, ``set`` and ``term``, as in `Bounds.duals`.

        ``rows`` holds the table's labels of the observations in the violated constraint, and ``n_rows`` counts them.
        ``by`` is the largest violation. For box constraints it is in units of weight. For a `Linear` constraint it is
        in units of its mean: standard deviations, in the built-in sets. For another constraint it is in that
        constraint's own units, and infinite outside its domain. Constraints that share an auxiliary variable make one
        row, and ``by`` is then how far some weight must move for them to be met. With several stages, a last column
        names the constraint's ``stage``.
        """
        return self._breaches.copy()

    def _report(self, digits: int | None = None) -> Report:
        verdict = "in" if self else "not in"
        arms = listing(self._arms) or "no arm"
        return Report(
            title=f"The weights are {verdict} {self.model}.",
            answer=[],
            grid=None if self else self._grid(digits),
            facts=[("Checked", f"{arms}, to a relative tolerance of {self.tolerance:g}")],
            notes=self._notes(),
        )

    def _grid(self, digits: int | None) -> Grid:
        pattern = ".3g" if digits is None else f".{digits}f"
        shown = self._breaches.head(_MOST_SHOWN)
        rows = []
        for level, set_name, term, violation, count, observations, *_ in shown.itertuples(index=False):
            arm = "all" if level is None else str(level)
            examples = listing(observations[:3])
            rows.append([arm, set_name, term, format(violation, pattern), f"{count:,}", examples])
        return Grid(["level", "set", "term", "by", "observations", "such as"], rows, labels=3)

    def _notes(self) -> list[str]:
        notes = []
        if self.side is not None:
            note = f"Each bound has its own set. This is the {self.side} bound's"
            if self._tried_both and not self:
                note += ", which is the nearer: the weights are in neither"
            notes.append(note + ".")
        n_hidden = len(self._breaches) - _MOST_SHOWN
        if n_hidden > 0:
            notes.append(f"{n_hidden:,} more are broken. to_frame() lists them all.")
        if not self._arms:
            notes.append("The set holds in no arm that this estimand weights, so it says nothing of any weights.")
        return notes
