"""ODE model of kelp, three urchin stages and lobsters, with both animals harvested (Dunn, Baskett and Hovel 2017)."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.integrate import odeint

from local_dynamics.jit import compile_cached

# The attack rates are the paper's; the rest are from its first author's later work.
DEFAULT_TROPHIC_PARAMETERS = {
    "kelp_growth": 10.0,
    "kelp_capacity": 3000.0,
    "grazing": 0.2,
    "urchin_conversion": 0.1,
    "facilitation": 0.5,
    "urchin_capacity": 40.0,
    "small_maturing": 0.15,
    "medium_maturing": 0.1,
    "attack_on_small": 0.2,
    "attack_on_medium": 0.15,
    "attack_on_large": 0.05,
    "handling_small": 1e-8,
    "handling_medium": 1e-7,
    "handling_large": 1e-6,
    "urchin_mortality": 0.1,
    "lobster_conversion": 0.1,
    "lobster_mortality": 0.175,
    "lobster_harvest": 0.0,
    "urchin_harvest": 0.0,
}
_KELP_FOREST_STATE = (2500.0, 5.0, 1.0, 1.0, 15.0)
_HOLD_YEARS = 1500
_PERTURBATION = 1e-3


@compile_cached()
def compute_derivatives(state: np.ndarray, _: float, values: np.ndarray) -> np.ndarray:
    """Compute the annual rates of change of kelp A, urchin stages Us, Um and Ul, and lobsters L.

    With D = 1 + sum(t_i d_i U_i), and the other symbols in the order of `DEFAULT_TROPHIC_PARAMETERS`:

        A'  = (r (1 - A/k_a) - g (Us + Um + Ul)) A
        Us' = a g A (Um + Ul)(1 - sigma + sigma Ul/k_u) - (c_s + L d_s/D + m_u) Us
        Um' = c_s Us - (c_m + L d_m/D + m_u) Um
        Ul' = c_m Um - (L d_l/D + m_u + f_u) Ul
        L'  = (b sum(d_i U_i)/D - m_l - f_l) L
    """
    kelp, small, medium, large, lobsters = np.maximum(state, 0)
    r, k_a, g, a, sigma, k_u, c_s, c_m, d_s, d_m, d_l, t_s, t_m, t_l, m_u, b, m_l, f_l, f_u = values
    predation_pressure = lobsters / (1 + t_s * d_s * small + t_m * d_m * medium + t_l * d_l * large)
    recruits = a * g * kelp * (medium + large) * (1 - sigma + sigma * large / k_u)
    return np.array(
        [
            (r * (1 - kelp / k_a) - g * (small + medium + large)) * kelp,
            recruits - (c_s + predation_pressure * d_s + m_u) * small,
            c_s * small - (c_m + predation_pressure * d_m + m_u) * medium,
            c_m * medium - (predation_pressure * d_l + m_u + f_u) * large,
            b * predation_pressure * (d_s * small + d_m * medium + d_l * large) - (m_l + f_l) * lobsters,
        ]
    )


class TrophicModel:
    """A set of independent cases, one for each mapping of parameter overrides. Each starts as a kelp forest."""

    def __init__(self, cases: Sequence[Mapping[str, float]]) -> None:
        self._cases = [DEFAULT_TROPHIC_PARAMETERS | dict(case) for case in cases]
        self.states = np.tile(_KELP_FOREST_STATE, (len(cases), 1))

    def equilibrate(self, lobster_harvest: float | None = None) -> np.ndarray:
        """Perturb and integrate each case, and return its mean kelp cover over the last 200 years."""
        cover, years = np.empty(len(self._cases)), np.r_[0, _HOLD_YEARS - 200 : _HOLD_YEARS]
        for index, case in enumerate(self._cases):
            if lobster_harvest is not None:
                case["lobster_harvest"] = lobster_harvest
            values = np.array(list(case.values()))
            trajectory = odeint(
                compute_derivatives,
                self.states[index] + _PERTURBATION,
                years,
                (values,),
                rtol=1e-6,
                atol=1e-12,
                mxstep=10**6,
            )
            self.states[index] = np.maximum(trajectory[-1], 0)
            cover[index] = trajectory[1:, 0].mean() / case["kelp_capacity"]
        return cover
