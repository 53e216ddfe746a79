"""Results split by the hypothesis that each replicate ran under."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

HYPOTHESIS_INDEX_VARIABLE = "hypothesis_number"


class HypothesisResults(NamedTuple):
    """The metadata of one hypothesis, and the time series (without maps) of its replicates."""

    name: str
    description: str
    weight: float
    weight_source: str
    results: xr.Dataset
    answers: Mapping[str, str] = {}

    @property
    def replicate_count(self) -> int:
        return self.results.sizes["replicate"]


def split_by_hypothesis(results: xr.Dataset) -> list[HypothesisResults]:
    """Split `results` by hypothesis, in scenario order. In a very small run, some have no replicates."""
    series = results.drop_dims(["cell", "x", "y"], errors="ignore")
    return [
        HypothesisResults(**metadata, results=series.isel(replicate=results[HYPOTHESIS_INDEX_VARIABLE].values == index))
        for index, metadata in enumerate(json.loads(results.attrs.get("hypotheses", "[]")))
    ]


def split_competing_hypotheses(results: xr.Dataset) -> list[HypothesisResults]:
    """Return the hypotheses that have replicates, or an empty list if fewer than two do."""
    simulated = [subset for subset in split_by_hypothesis(results) if subset.replicate_count]
    return simulated if len(simulated) > 1 else []


def split_by_answer(results: xr.Dataset) -> dict[str, dict[str, xr.Dataset]]:
    """Return the time series by question and answer, for each question with more than one simulated answer."""
    subsets, series = split_by_hypothesis(results), results.drop_dims(["cell", "x", "y"], errors="ignore")
    series_by_question = {}
    for question in subsets[0].answers if subsets else ():
        answer_by_hypothesis = np.array([subset.answers[question] for subset in subsets])
        answer_by_replicate = answer_by_hypothesis[results[HYPOTHESIS_INDEX_VARIABLE].values]
        answers = [answer for answer in dict.fromkeys(answer_by_hypothesis.tolist()) if answer in answer_by_replicate]
        if len(answers) > 1:
            series_by_question[question] = {
                answer: series.isel(replicate=answer_by_replicate == answer) for answer in answers
            }
    return series_by_question
