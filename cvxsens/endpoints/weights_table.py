"""The nominal and the extreme weights of a solved model, as a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.stage import PRODUCT, StageName, default_stage
from cvxsens.arms.view import Side
from cvxsens.arrays import Floats
from cvxsens.data.people import People
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import OTHER_SIDE, Endpoint
from cvxsens.models.scoped import is_staged

_COLUMNS = ("nominal", "lower", "upper")


def column_for(stage: StageName, column: str) -> str:
    """The name of a stage's column of nominal, lower or upper weights."""
    return str(stage._replace(kind=f"{stage.kind}_{column}"))


def extreme_weights(answer: Answer) -> pd.DataFrame:
    """For every observation, the weights that give the effect's lower and upper bound; 0 if the estimand omits it.

    In a panel a person may follow several strategies, and has a row for each.
    """
    sample = answer.arms.sample
    if not isinstance(sample, People):
        levels = pd.Series(sample.levels).to_numpy()[sample.codes]
        return _table(answer, answer.estimand.places, levels)
    groups = {place: answer.arms.groups[place] for place in answer.estimand.places}
    tables = [_table(answer, [place], group.level)[sample.is_in_arm(group.code)] for place, group in groups.items()]
    return pd.concat(tables)


def _table(answer: Answer, places: Sequence[int], levels: object) -> pd.DataFrame:
    """A row for every observation, with the weights of the arms at some places."""
    sample = answer.arms.sample
    stages = _stages_shown(answer)
    names = [*_COLUMNS, *(column_for(stage, column) for stage in stages for column in _COLUMNS)]
    weights = {name: np.zeros(sample.n) for name in names}
    for endpoint in answer.every_endpoint:
        for arm, side in zip(endpoint.program.arms, endpoint.sides.values(), strict=True):
            coefficient = answer.estimand.coefficient(arm.place)
            if arm.place in places and coefficient != 0:
                side_of_effect = side if coefficient > 0 else OTHER_SIDE[side]
                for name, values in _columns_of(answer, endpoint, arm, side_of_effect):
                    weights[name][arm.observations] = values
    return pd.DataFrame({"level": levels, "outcome": sample.outcome, **weights}, sample.table.index)


def _stages_shown(answer: Answer) -> list[StageName]:
    """Those that are doubted in any arm, and then their product."""
    sample = answer.arms.sample
    if not is_staged(answer.sets, sample):
        return []
    kinds = {scoped.stage_kind(sample) for scoped in answer.sets}
    stages = [stage.name for endpoint in answer.endpoints for stage in endpoint.program.arms[0].stages]
    return [*dict.fromkeys(stage for stage in stages if stage.kind in kinds), PRODUCT]


def _columns_of(answer: Answer, endpoint: Endpoint, arm: ArmData, side: Side) -> Iterator[tuple[str, Floats | float]]:
    _, as_first_stage = endpoint.weights_of(arm.place)
    stages_shown = _stages_shown(answer)
    if not stages_shown:
        yield side, as_first_stage
        yield "nominal", arm.nominal if answer.has_nominal or not arm.group.weighted else np.nan
        return

    assert endpoint.solution.combined is not None
    fitted = {stage.name: stage.fitted for stage in arm.stages}
    extreme = fitted | endpoint.program.weights_by_stage(arm.place, endpoint.solution.combined[0])
    fitted[PRODUCT] = arm.stage_named(PRODUCT).fitted if arm.weighted_stages else arm.nominal
    extreme[PRODUCT] = as_first_stage * arm.sample_weights / arm.source.sample_weights
    for stage in stages_shown:
        yield column_for(stage, "nominal"), fitted[stage]
        yield column_for(stage, side), extreme[stage]

    # The first columns are those of the default stage, which takes any change that only the product determines.
    others = [stage.name for stage in arm.stages if stage.name.kind != default_stage(answer.arms.sample)]
    for column, by_stage in [("nominal", fitted), (side, extreme)]:
        of_others = np.prod([by_stage[stage] for stage in others], axis=0)
        yield column, np.divide(by_stage[PRODUCT], of_others, out=np.zeros(len(arm)), where=of_others > 0)
