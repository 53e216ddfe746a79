"""Write a table for `opinion threshold` from the Channel Islands Kelp Forest Monitoring densities.

Run with `python scripts/make_channel_islands.py DENSITIES.csv OUT.csv`. The data are the US
National Park Service's.
"""

import sys

import pandas as pd

SPECIES = {
    "purple sea urchin": "purple_urchin",
    "red sea urchin": "red_urchin",
    "sunflower star": "sunflower_star",
    "California spiny lobster": "lobster",
    "California sheephead, female": "sheephead",
}

surveys = pd.read_csv(sys.argv[1])
# Use only the sites monitored since 1986, as adding later sites would look like a trend.
is_long_term_site = surveys.groupby("SiteCode")["SurveyYear"].transform("min") <= 1986
means = surveys[is_long_term_site & (surveys["SurveyYear"] >= 1986)].pivot_table(
    "Mean_Density", "SurveyYear", "CommonName"
)
means[list(SPECIES)].rename(columns=SPECIES).rename_axis("year").to_csv(sys.argv[2])
