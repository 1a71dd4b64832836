"""Draws the README's picture.

odesweep run paper && python docs/images/overview.py paper.nc
"""

import sys
from pathlib import Path

import pipeline
from pipeline import plots

results = pipeline.open_results(sys.argv[1])
picture = (
    plots.posterior(results, problem="decay", prior=["iwp", "ioup"], theta=-1.5, q=2, h=0.5)
    + plots.error_against_theta(results, problem="van_der_pol", q=2, h=0.05)
    + plots.advantage_map(results, problem="van_der_pol", q=2)
)
plots.save(picture, Path(__file__).with_suffix(".png"), dpi=130)
