"""Qualitative loop analysis of press perturbations in a signed digraph (Marzloff et al. 2011)."""

import re
from dataclasses import dataclass

import numpy as np

# `>` is a positive effect and `-o` a negative effect. The nodes are SW seaweed, CR urchin, RL lobster, AB abalone,
# PB pink understorey and BB brown understorey.
_MODEL_A = "SW>RL, SW>AB, SW>CR, RL-oCR, CR-oSW"
_UNDERSTOREY = "SW>PB, BB-oPB, PB-oBB"
_MODEL_F, _MODEL_G = f"{_UNDERSTOREY}, PB>AB, SW-oBB, AB-oBB", f"{_UNDERSTOREY}, BB-oSW, BB-oAB"
PUBLISHED_GRAPHS = {
    "A": _MODEL_A,
    "B": f"{_MODEL_A}, RL-oAB",
    "C": f"{_MODEL_A}, CR-oAB",
    "D": f"{_MODEL_A}, RL-oAB, CR-oAB",
    "E": f"{_MODEL_F}, {_MODEL_G}",
    "F": _MODEL_F,
    "G": _MODEL_G,
    "H": f"{_MODEL_A}, RL-oAB, {_MODEL_F}",
}
MAX_NODES = 30
_STRENGTH_RANGE = (0.01, 1.0)


@dataclass(frozen=True)
class SignedDigraph:
    """A community matrix of signs: `signs[i, j]` is the effect of node j on node i.

    Every node is self-limiting unless a link overrides it.
    """

    nodes: list[str]
    signs: np.ndarray

    @classmethod
    def parse(cls, text: str) -> SignedDigraph:
        """Parse links such as `kelp>lobster, lobster-ourchin`, separated by commas, semicolons or newlines."""
        links: dict[tuple[str, str], int] = {}
        for link in filter(None, map(str.strip, re.split(r"[,;\n]", re.sub("#.*", "", text)))):
            parts = re.split(r"\s*(-?>|-o)\s*", link)
            if len(parts) != 3 or not all(parts):
                raise ValueError(f"{link!r} is not a link. Write A>B if A helps B, or A-oB if it harms B")
            sign = -1 if parts[1] == "-o" else 1
            if links.setdefault((parts[0], parts[2]), sign) != sign:
                raise ValueError(f"{parts[0]} both helps and harms {parts[2]}. Keep one link")
        nodes = list(dict.fromkeys(node for pair in links for node in pair))
        if not 1 <= len(nodes) <= MAX_NODES:
            raise ValueError(f"the graph has {len(nodes)} nodes. Give from 1 to {MAX_NODES}")
        signs = -np.eye(len(nodes))
        for (source, target), sign in links.items():
            signs[nodes.index(target), nodes.index(source)] = sign
        return cls(nodes, signs)

    def compute_adjoint(self) -> np.ndarray:
        """Compute adj(-A), indexed [response, perturbation]: the count of positive minus negative pathways."""
        node_count, adjoint = len(self.nodes), np.empty(self.signs.shape)
        for i, j in np.ndindex(node_count, node_count):
            minor = np.delete(np.delete(-self.signs, j, axis=0), i, axis=1)
            adjoint[i, j] = (-1) ** (i + j) * np.linalg.det(minor)
        return adjoint.round() + 0.0

    def sample_responses(self, sample_count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw `sample_count` matrices with random link strengths, and analyse the stable ones.

        Returns:
            The response signs, with shape (stable_sample, response, perturbation), and for each stable sample whether
            positive feedback outweighs negative feedback.
        """
        matrices = self.signs * rng.uniform(*_STRENGTH_RANGE, (sample_count, *self.signs.shape))
        stable = matrices[np.linalg.eigvals(matrices).real.max(axis=1) < 0]
        responses = np.linalg.inv(-stable)
        self_limitation = np.prod(-stable.diagonal(axis1=1, axis2=2), axis=1)
        is_reinforcing = np.linalg.det(-stable) < self_limitation * (1 - 1e-9)
        is_reachable = np.linalg.matrix_power(abs(self.signs), len(self.nodes)) > 0
        return np.sign(responses) * is_reachable, is_reinforcing
