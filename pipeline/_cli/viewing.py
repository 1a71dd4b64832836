"""`odesweep show`, `report` and `explore`. Each view is imported only when it is asked for."""

from pathlib import Path

from rich.console import Console

from filters._internal import positive_number
from pipeline._api.results import Results, open_results


def show(file: Path, csv: Path | None, accuracy: float | None) -> None:
    _check(accuracy)
    results = open_results(file)
    if csv:
        from pipeline._views.csv_file import write_csv

        write_csv(results, csv)
    print_verdict(results, accuracy)


def report(file: Path, page: Path | None, accuracy: float | None) -> None:
    _check(accuracy)
    write_report(open_results(file), page or file.with_suffix(".html"), accuracy)


def explore(file: Path, *, port: int, browser: bool) -> None:
    results = open_results(file)

    from pipeline._explorer.app import serve

    serve(results, port=port, show=browser)


def _check(accuracy: float | None) -> None:
    if accuracy is not None:
        positive_number("--accuracy", accuracy)


def print_verdict(results: Results, accuracy: float | None = None) -> None:
    from pipeline._views import verdict

    verdict.print_verdict(results, Console(), accuracy)


def write_report(results: Results, page: Path, accuracy: float | None = None) -> None:
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    with console.status("Drawing the report"):
        from pipeline._views import report

        report.write_report(results, page, accuracy)
    console.print(f"Report: {page}")
