"""A counterfactual in which people hear the reports that it would itself have brought.

Each day they hear what was published, times the counterfactual's expected reports over the fit's.
So the ratio of observed to expected reports is carried over, and changing nothing gives the fit.
"""

import numpy as np

from jaxepi.inference.filters.draws import Draws, count_of
from jaxepi.inference.filters.state_space import StateSpaceModel
from jaxepi.inference.observations.data import Data
from jaxepi.models.flows.reports import CARRIED, DAYS, EXPECTED_REPORTS, TOLD

# Reports that are so many times what the fit expects are none of its doing, and stay as they were.
_MOST_RATIO = 1e4


def carried_news(likelihood: StateSpaceModel, data: Data, draws: Draws) -> Draws:
    """For each draw, the tables of such news. `likelihood` must expect reports of its own."""
    if not data.heard:
        return {}
    count, published = count_of(draws), likelihood.news
    days = np.union1d(np.arange(0, data.end), np.clip(published[DAYS], 0, data.end))
    middles = (days[:-1] + days[1:]) / 2
    told = np.asarray(published[TOLD])[np.searchsorted(published[DAYS], middles)]
    expected = np.asarray(likelihood.paths(draws, np.append(0, middles))[EXPECTED_REPORTS])[:, 1:]
    if likelihood.noisy:  # Its paths are not one to a draw.
        expected = np.broadcast_to(np.nanmedian(expected, axis=0), (count, len(middles)))
    explained = _MOST_RATIO * expected > told
    ratios = np.where(explained, told / np.where(explained, expected, 1.0), 0.0)
    kept = np.where(explained, 0.0, told)
    # After the data, as in a forecast. Reports that were not fitted keep their last ratio.
    ends = (np.zeros(count), np.ones(count)) if data.heard.fitted else (kept[:, -1], ratios[:, -1])
    tables = {
        name: np.column_stack([np.zeros(count), table, end])
        for name, table, end in zip((TOLD, CARRIED), (kept, ratios), ends, strict=True)
    }
    return tables | {DAYS: np.broadcast_to(days, (count, len(days)))}
