"""Signs of the responses to press perturbations, for the published signed digraphs or a user-defined one."""

from pathlib import Path

import numpy as np
import pandas as pd

from habitats.errors import InputError
from habitats.io.text import read_text
from kelpcast.reporting.analysis import Analysis
from local_dynamics.alternative_models.qualitative_model import PUBLISHED_GRAPHS, SignedDigraph

_SAMPLE_COUNT = 20_000
_MIN_STABLE_SAMPLES = 100
_SIGN_SYMBOLS = {1: "+", -1: "−", 0: "0"}


def read_graph(name: str) -> SignedDigraph:
    """Read a graph from `name`: a published model's letter, the path of a file of links, or the links as text."""
    is_link_text = ">" in name or ("-o" in name and not Path(name).suffix)
    text = PUBLISHED_GRAPHS.get(name.upper()) or (name if is_link_text else read_text(Path(name)))
    try:
        return SignedDigraph.parse(text)
    except ValueError as error:
        raise InputError(f"{name}: {error}.") from None


def build_response_table(name: str, seed: int) -> pd.DataFrame:
    """Tabulate the modal sign of each response to each perturbation, and its frequency among stable matrices."""
    graph = read_graph(name)
    sampled_signs, is_reinforcing = graph.sample_responses(_SAMPLE_COUNT, np.random.default_rng(seed))
    if len(sampled_signs) < _MIN_STABLE_SAMPLES:
        raise InputError(
            f"{name}: {len(sampled_signs)} of {_SAMPLE_COUNT:,} random matrices with these signs are stable, so "
            "a push has no steady response to give. Remove a reinforcing loop, or add a limiting "
            "link."
        )
    adjoint, rows = graph.compute_adjoint(), []
    for perturbed, response in np.ndindex(adjoint.shape):
        response_signs = sampled_signs[:, response, perturbed]
        modal_sign = int(np.bincount((response_signs + 1).astype(int)).argmax() - 1)
        matches_first_node = response_signs == sampled_signs[:, 0, perturbed]
        has_enough_reinforcing = is_reinforcing.sum() >= _MIN_STABLE_SAMPLES
        rows.append(
            {
                "model": name,
                "push": graph.nodes[perturbed],
                "response": graph.nodes[response],
                "adjoint": adjoint[response, perturbed],
                "sign": _SIGN_SYMBOLS[modal_sign],
                "holds": (response_signs == modal_sign).mean(),
                "holds_if_reinforcing": (response_signs == modal_sign)[is_reinforcing].mean()
                if has_enough_reinforcing
                else np.nan,
                "moves_with_first": matches_first_node.mean(),
                "moves_with_first_if_reinforcing": matches_first_node[is_reinforcing].mean()
                if has_enough_reinforcing
                else np.nan,
            }
        )
    return pd.DataFrame(rows)


def analyse_response_signs(names: list[str], seed: int) -> Analysis:
    """Report the response signs of the graphs in `names`, or of every published graph if it is empty."""
    table = pd.concat([build_response_table(name, seed) for name in names or PUBLISHED_GRAPHS], ignore_index=True)
    frequency_labels = table["holds"].map(lambda fraction: "" if fraction == 1 else f" {min(fraction, 0.99):.0%}")
    display_table = table.assign(cell=table["sign"] + frequency_labels).pivot_table(
        "cell", ["model", "push"], "response", "first", sort=False
    )
    return Analysis(
        "Response of each column to a sustained push on each row",
        ["A percentage marks an ambiguous sign, and says in how many stable matrices it holds."],
        {"responses": table.to_dict("records")},
        display_table.fillna("").reset_index(),
        {"responses": table.replace({"sign": {"+": "up", "−": "down", "0": "none"}})},
        method=f"{_SAMPLE_COUNT:,} matrices a graph, with assumed link strengths from 0.01 to 1.",
    )
