"""Write the bundled coast's lobsters at the end of 2011, which decision_2013.toml starts from.

python scripts/make_lobsters_2011.py
"""

import numpy as np
import pandas as pd

from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics.species import LOBSTER
from spatial.simulation import Simulation

if __name__ == "__main__":
    study = prepare_scenario(None)
    names, replicate_streams = study.model.rules.area_names, study.build_random_streams()
    abundance = np.zeros((len(names), LOBSTER.classes))
    for streams in replicate_streams:
        simulation = Simulation(study.model, streams)
        while simulation.year <= 2011:
            simulation.run_year()
        grams = simulation.reefs.lobsters * simulation.stock.plots
        abundance += np.add.reduceat(grams, study.model.rules.spans[:, 0], axis=1).T / LOBSTER.weight_g
    index = pd.MultiIndex.from_product([names, LOBSTER.mid_mm], names=["area", "size_mm"])
    table = pd.DataFrame({"number": (abundance / len(replicate_streams)).round().astype(int).ravel()}, index)
    table.to_csv(BUNDLED_SCENARIO_PATH.with_name("lobsters_2011.csv"), lineterminator="\n")
