"""Everything that is fitted to one block of resamples, fitted when first asked for and then shared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from cvxsens.data.draws import Draws, Group
from cvxsens.data.people import People
from cvxsens.data.sample import Sample
from cvxsens.data.stacked import StackedSample
from cvxsens.nuisance.given import Given
from cvxsens.nuisance.outcome import Adjusted, ArmOutcomeModel, OutcomeModel
from cvxsens.nuisance.periods import PeriodFit, PeriodModels
from cvxsens.nuisance.propensity import Propensity
from cvxsens.nuisance.regression import ContinuationRatio, Logistic
from cvxsens.nuisance.selection import Selection, SelectionModel, selection_model
from cvxsens.nuisance.weighting import Nominal, Weighting, WeightModel, weight_model


def models_scores(weighting: Weighting) -> bool:
    """Whether it fits a model of the treatment, which can be refitted to other covariates or other folds."""
    return isinstance(weighting, Logistic | ContinuationRatio | Propensity)


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to get from observations to arm means."""

    sample: Sample
    groups: tuple[Group, ...]
    weighting: Weighting
    outcome_model: OutcomeModel | None
    stabilized: bool
    stacked: StackedSample | None = None
    """The sample and then the population to which it is carried, if there is one."""

    @property
    def everyone(self) -> Sample:
        """The table that holds both the arms and their target population."""
        return self.stacked or self.sample

    @property
    def rows(self) -> Sample:
        """The table in which the treatment is modelled: a panel's rows, or else the sample itself."""
        return self.sample.rows if isinstance(self.sample, People) else self.sample

    @property
    def n_rows(self) -> int:
        """About how long the longest array of one resample is."""
        return max(self.rows.n, self.everyone.n)

    @property
    def uses_learners(self) -> bool:
        learns_outcome = self.outcome_model is not None and self.outcome_model.learner is not None
        return learns_outcome or isinstance(self.weighting, Propensity)

    @property
    def has_scores(self) -> bool:
        """Whether every observation has a probability of every level."""
        if isinstance(self.sample, People) or not self.sample.has_several_arms:
            return False
        if isinstance(self.weighting, Given):
            return self.weighting.propensity is not None and len(self.sample.levels) == 2
        return models_scores(self.weighting)

    @property
    def weighted(self) -> list[Group]:
        return [group for group in self.groups if group.weighted]

    @cached_property
    def weight_model(self) -> WeightModel:
        return weight_model(self.weighting, self.sample, self.weighted)

    @cached_property
    def period_models(self) -> PeriodModels:
        assert isinstance(self.sample, People)
        return PeriodModels(self.sample, self.weighting)

    @cached_property
    def selection_model(self) -> SelectionModel:
        assert self.stacked is not None
        return selection_model(self.stacked)

    @cached_property
    def outcome_models(self) -> dict[int, ArmOutcomeModel]:
        """Each weighted arm's outcome model, by the arm's code. It is empty if the study has no outcome model."""
        if self.outcome_model is None:
            return {}
        return {group.code: ArmOutcomeModel(self.outcome_model, self.sample, group) for group in self.weighted}


class Fits:
    """The fits to some ``draws``. ``nominal`` may be given, where the weights were fitted in another way."""

    def __init__(self, recipe: Recipe, draws: Draws, nominal: Nominal | None = None) -> None:
        self.recipe = recipe
        self.draws = draws
        self._given_nominal = nominal

    @classmethod
    def of_full_sample(cls, recipe: Recipe) -> Fits:
        return cls(recipe, Draws(recipe.sample, recipe.groups))

    def resamples(self, seed: int, numbers: Sequence[int]) -> Fits:
        draws = Draws(self.recipe.sample, self.recipe.groups, seed, numbers)
        return Fits(self.recipe, draws)

    @cached_property
    def nominal(self) -> Nominal:
        if not self.recipe.sample.has_several_arms:
            return Nominal({})
        if isinstance(self.recipe.sample, People):
            return Nominal({}, self.periods.failures)
        return self._given_nominal or self.recipe.weight_model(self.draws)

    @cached_property
    def periods(self) -> PeriodFit:
        return self.recipe.period_models.fit(self.draws)

    @cached_property
    def draws_of_everyone(self) -> Draws:
        """The same resamples, with any other population that is drawn beside the study."""
        return self.draws if self.recipe.stacked is None else self.draws.of(self.recipe.stacked)

    @cached_property
    def selection(self) -> Selection:
        return self.recipe.selection_model.fit(self.draws_of_everyone)

    @cached_property
    def adjusted(self) -> dict[int, Adjusted]:
        """The predictions and residuals of each arm that has an outcome model, by the arm's code."""
        return {code: model.adjust(self.draws) for code, model in self.recipe.outcome_models.items()}

    def require_fitted(self) -> None:
        """Fit the full sample, and raise what went wrong."""
        all_failures = [self.nominal.failures]
        all_failures += [adjusted.failures for adjusted in self.adjusted.values()]
        if self.recipe.stacked is not None:
            all_failures.append(self.selection.failures)
        for failures in all_failures:
            if failures:
                raise failures[0].with_traceback(None)
