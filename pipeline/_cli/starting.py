"""`odesweep problems` and `odesweep new`: what one needs to write a study."""

from importlib import resources
from pathlib import Path

import typer

from pipeline._store.writing.atomic import replacing
from pipeline._views.shell import as_argument


def list_problems() -> None:
    from rich.console import Console
    from rich.table import Column, Table

    from filters import problems

    numbers = (Column(header, justify="right") for header in ("order", "size"))
    table = Table(Column("name", no_wrap=True), *numbers, "span", "description", box=None, pad_edge=False)
    for name in problems.names():
        problem = problems.get(name)
        params = ", ".join(f"{key} = {value:g}" for key, value in problem.params.items())
        span = "{:g} to {:g}".format(*problem.t_span)
        description = problems.describe(name) + (f" ({params})" if params else "")
        table.add_row(name, str(problem.order), str(problem.dimension), span, description)
    Console(markup=False, highlight=False).print(table)


def new_study(path: Path) -> None:
    if path.is_dir():
        path /= "study.toml"
    elif not path.suffix:
        path = path.with_suffix(".toml")
    if path.exists():
        raise ValueError(f"{path} exists already. Give another name, as in `odesweep new other.toml`.")
    with replacing(path) as temporary:
        temporary.write_bytes((resources.files("pipeline._study") / "template.toml").read_bytes())
    typer.echo(f"Wrote {path}. Edit it, and then: odesweep run {as_argument(path)}")
