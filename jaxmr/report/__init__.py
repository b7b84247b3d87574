"""Plots, which return Matplotlib axes, and the HTML report. See docs/report.md."""

from jaxmr.report.families import lod_curve, margin_qq
from jaxmr.report.one_pair import distribution, profile, scatter
from jaxmr.report.page import write_html
from jaxmr.report.scans import forest, heatmap, qq, volcano

__all__ = [
    "distribution",
    "forest",
    "heatmap",
    "lod_curve",
    "margin_qq",
    "profile",
    "qq",
    "scatter",
    "volcano",
    "write_html",
]
