"""The command line. Each command imports its work when called, so that `--help` is instant."""

import atexit
import gc
from pathlib import Path
from typing import Annotated

import typer

from pipeline._cli.exits import exit_status

# Help is plain text: importing Rich would take longer than all the rest.
app = typer.Typer(
    help="Find the prior, theta, order and step that a probabilistic ODE solver should use on your problem."
    "\n\nStart with `odesweep run paper`, or with `odesweep new` for a study of your own.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

File = Annotated[Path, typer.Argument(metavar="FILE", help="A results file.", show_default=False)]
Accuracy = Annotated[
    float | None,
    typer.Option(metavar="ERROR", help="The scaled error to reach; by default 1e-6, or the tightest that is reached."),
]


def main() -> None:
    # Importing and compiling make millions of objects that live to the end. Searching them for garbage, then
    # and at exit, would take a fifth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    with exit_status():
        app(prog_name="odesweep")


def _print_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

        typer.echo(f"odesweep {importlib.metadata.version('odesweep')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version and exit.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Holds the options that come before a command."""


@app.command()
def run(
    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help="A study file, a results file, an SBML model, or paper, detest, stiff, atlas or families.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default, the study's name with .nc."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=4096, metavar="N", help="Threads or processes; one per core by default."),
    ] = None,
    processes: Annotated[bool, typer.Option("--processes", help="Use local processes, not threads.")] = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask scheduler.")] = None,
    cluster: Annotated[
        str | None,
        typer.Option(metavar="SYSTEM", help="Submit jobs to slurm, pbs, sge, lsf, oar, moab or htcondor."),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=10_000, metavar="N", help="Jobs for --cluster; 1 by default.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say how large the work is.")] = False,
    no_report: Annotated[bool, typer.Option("--no-report", help="Do not write the HTML report.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Go ahead even if stored cells are lost.")] = False,
    part: Annotated[
        str | None, typer.Option(metavar="I/N", help="Solve only part I of N, counted from 1, for `odesweep merge`.")
    ] = None,
    until: Annotated[float | None, typer.Option(metavar="T", help="For an SBML model: solve it from 0 to T.")] = None,
) -> None:
    """Run a study, or resume or extend one.

    Writes the results and a report beside them, and prints the verdict. A --part has no report and no verdict.
    """
    from pipeline._cli.placement import Placement

    placement = Placement(workers, processes, scheduler, cluster, jobs)

    from pipeline._cli import running

    if dry_run:
        running.dry_run(study, until, output, placement, part, overwrite=overwrite)
    else:
        running.run(study, until, output, placement, part, overwrite=overwrite, report=not no_report)


@app.command()
def merge(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Results files, or folders of them.", show_default=False)
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Go ahead even if cells of the output are lost.")
    ] = False,
    study: Annotated[
        str | None,
        typer.Option(
            "--study",
            metavar="STUDY",
            help="Refuse cells of any other study, and fail if some of this one are missing.",
        ),
    ] = None,
) -> None:
    """Join the parts of a study, or several studies, in one file.

    Cells that no file has stay pending, and `odesweep run` solves them.
    """
    from pipeline._cli import merging

    merging.merge(files, output, study, overwrite=overwrite)


@app.command()
def show(
    file: File,
    csv: Annotated[Path | None, typer.Option(metavar="PATH", help="Also write a table of all cells.")] = None,
    accuracy: Accuracy = None,
) -> None:
    """Print the verdict of a run, finished or not."""
    from pipeline._cli import viewing

    viewing.show(file, csv, accuracy)


@app.command()
def report(
    file: File,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PAGE", help="By default, FILE with .html.")
    ] = None,
    accuracy: Accuracy = None,
) -> None:
    """Write the report: one HTML page that works offline."""
    from pipeline._cli import viewing

    viewing.report(file, output, accuracy)


@app.command()
def explore(
    file: File,
    port: Annotated[int, typer.Option(min=0, max=65_535, metavar="N", help="On 127.0.0.1; 0 takes a free one.")] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Explore a results file in the browser.

    On another machine, give a --port and --no-browser, and forward any local port to it with ssh -L.
    """
    from pipeline._cli import viewing

    viewing.explore(file, port=port, browser=not no_browser)


@app.command()
def verify(
    file: File, every_cell: Annotated[bool, typer.Option("--all", help="Recompute every cell.")] = False
) -> None:
    """Check a file's digest and recompute a sample of its cells."""
    from pipeline._cli import verifying

    verifying.verify(file, every_cell=every_cell)


@app.command()
def problems() -> None:
    """List the built-in problems."""
    from pipeline._cli import starting

    starting.list_problems()


@app.command()
def new(
    path: Annotated[Path, typer.Argument(metavar="[PATH]", help="Where to write it.")] = Path("study.toml"),
) -> None:
    """Write a commented study to start from."""
    from pipeline._cli import starting

    starting.new_study(path)
