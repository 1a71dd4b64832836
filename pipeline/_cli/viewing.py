"""`odesweep show`, `report` and `explore`. Each view is imported only when it is asked for."""

from pathlib import Path

from rich.console import Console

from pipeline._api.results import Results, open_results


def show(file: Path, csv: Path | None) -> None:
    results = open_results(file)
    if csv:
        from pipeline._views.csv_file import write_csv

        write_csv(results, csv)
    print_verdict(results)


def report(file: Path, page: Path | None) -> None:
    write_report(open_results(file), page or file.with_suffix(".html"))


def explore(file: Path, *, port: int, browser: bool) -> None:
    results = open_results(file)

    from pipeline._explorer.app import serve

    serve(results, port=port, show=browser)


def print_verdict(results: Results) -> None:
    from pipeline._views import verdict

    verdict.print_verdict(results, Console())


def write_report(results: Results, page: Path) -> None:
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    with console.status("Drawing the report"):
        from pipeline._views import report

        report.write_report(results, page)
    console.print(f"Report: {page}")
