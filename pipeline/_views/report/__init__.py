"""The report: one HTML file that needs no network."""

from pipeline._views.report.page import write_report

__all__ = ["write_report"]
