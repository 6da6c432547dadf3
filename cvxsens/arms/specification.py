"""A study's arguments, kept so that it can be built again with some of them changed."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from cvxsens.arms.strategies import checked_panel
from cvxsens.cvx.portable import Portable
from cvxsens.data.labels import Labels
from cvxsens.data.query import Query
from cvxsens.data.sample import Roles
from cvxsens.data.table import Table
from cvxsens.data.terms import Terms
from cvxsens.errors import ModelError, suggestion
from cvxsens.nuisance.learners import private_copy


@dataclass(frozen=True, eq=False)
class Specification:
    """The fields are the arguments of `Study`, most of them still unchecked."""

    data: Any
    outcome: Any
    treatment: Hashable | None
    covariates: Any
    estimand: object
    treated: Hashable | None
    weights: object
    outcome_model: Any
    stabilized: object
    effect: object
    sample_weights: Hashable | None
    cluster: Hashable | None
    missing: object
    strata: Hashable | None
    among: object
    statistic: object
    event: Any
    censoring: Any
    labels: object
    panel: Any

    def captured(self) -> Specification:
        """With its own copy of all that the caller could change later: the table, and the variables that code reads."""
        table = Table(self.data)
        among = self.among if isinstance(self.among, tuple) else (self.among,)
        parts = [Query.of(part, "among") if isinstance(part, str) else part for part in among]
        return replace(
            self,
            data=table,
            outcome=_column_or_code(self.outcome, table),
            event=_column_or_code(self.event, table),
            covariates=Terms.of([] if self.covariates is None else self.covariates),
            censoring=None if self.censoring is None else Terms.of(self.censoring),
            outcome_model=_captured_learner(self.outcome_model),
            among=None if self.among is None else tuple(parts),
            labels=dict(self.labels) if isinstance(self.labels, Mapping) else self.labels,
            panel=checked_panel(self.panel),
        )

    def arguments_with(self, changes: Mapping[str, object]) -> dict[str, Any]:
        for name in changes.keys() - vars(self).keys():
            raise ModelError(f"A study has no argument {name!r}. {suggestion(name, list(vars(self)))}")
        return {**vars(self), **changes}

    def roles(self) -> Roles:
        """Those of a captured specification."""
        code = {_as_written(source): source for source in (self.outcome, self.event) if isinstance(source, Terms)}
        return Roles(
            _as_written(self.outcome),
            self.treatment,
            self.covariates,
            self.sample_weights,
            self.cluster,
            self.treated,
            strata=self.strata,
            event=_as_written(self.event),
            censoring=self.censoring,
            labels=Labels.of({} if self.labels is None else self.labels, self.data),
            panel=self.panel,
            code=code,
        )


def _column_or_code(source: object, table: Table) -> object:
    return Terms.of(source) if isinstance(source, str) and source not in table else source


def _as_written(source: Hashable) -> Hashable:
    return source.spec if isinstance(source, Terms) else source


def _captured_learner(model: object) -> object:
    if isinstance(model, str | Portable | None):
        return model
    return Portable(private_copy(model, "outcome_model"))
