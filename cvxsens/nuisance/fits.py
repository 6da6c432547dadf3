"""Everything that is fitted to one block of resamples, fitted when first asked for and then shared."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.nuisance.given import Given
from cvxsens.nuisance.outcome import Adjusted, ArmOutcomeModel, OutcomeModel
from cvxsens.nuisance.propensity import Propensity
from cvxsens.nuisance.regression import ContinuationRatio, Logistic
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

    @property
    def uses_learners(self) -> bool:
        learns_outcome = self.outcome_model is not None and self.outcome_model.learner is not None
        return learns_outcome or isinstance(self.weighting, Propensity)

    @property
    def has_scores(self) -> bool:
        """Whether every observation has a probability of every level."""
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

    def resamples(self, seed: int, numbers: range) -> Fits:
        draws = Draws(self.recipe.sample, self.recipe.groups, seed, numbers)
        return Fits(self.recipe, draws)

    @cached_property
    def nominal(self) -> Nominal:
        return self._given_nominal or self.recipe.weight_model(self.draws)

    @cached_property
    def adjusted(self) -> dict[int, Adjusted]:
        """The predictions and residuals of each arm that has an outcome model, by the arm's code."""
        return {code: model.adjust(self.draws) for code, model in self.recipe.outcome_models.items()}

    def require_fitted(self) -> None:
        """Fit the full sample, and raise what went wrong."""
        all_failures = [self.nominal.failures]
        all_failures += [adjusted.failures for adjusted in self.adjusted.values()]
        for failures in all_failures:
            if failures:
                raise failures[0].with_traceback(None)
