"""The examples in the README and the manual run as written, and their links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from sweeping import odesweep
from typer.main import get_command

import pipeline
from pipeline._cli import app

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def pages_with(language, but=None):
    pages = [page for page in PAGES if page != but and blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def commands(page):
    lines = re.split(r"\n|&&", "".join(blocks(page, "sh")).replace("\\\n", " "))
    split = (shlex.split(line, comments=True) for line in lines)
    return [words[1:] for words in split if words[:1] == ["odesweep"]]


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    return pipeline.run("paper", tmp_path_factory.mktemp("docs") / "paper.nc").path


@pages_with("python")
def test_python_examples(page, paper, tmp_path):
    shutil.copy(paper, tmp_path)
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    # Whether a kernel is compiled here depends on which tests ran before.
    said = [line for line in done.stderr.splitlines() if not line.startswith("Compiling the solver")]
    assert (done.returncode, said) == (0, [])
    assert page != README or done.stdout == blocks(README, "text")[0]


@pages_with("toml", but=README)
def test_study_examples(page, tmp_path):
    for number, text in enumerate(blocks(page, "toml")):
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        results = pipeline.run(tmp_path / "study.toml", tmp_path / f"{number}.nc")
        assert [note for note in results.notes if ": vary changed " not in note] == []
        assert results.summary.rmse.min() < 0.01


def test_the_readme_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("epidemic.toml").write_text(blocks(README, "toml")[0], encoding="utf-8")
    finishing = [words for words in commands(README) if words[0] != "explore"]
    outcomes = [odesweep(*words) for words in finishing]
    assert [outcome.status for outcome in outcomes] == [0] * len(finishing)
    for line in blocks(README, "text")[1].splitlines():
        assert line.strip("…─") == "" or " ".join(line.split()) in " ".join(outcomes[0].out.split())
    assert Path("epidemic.html").exists()


@pytest.mark.parametrize("words", [words for page in PAGES for words in commands(page)], ids=" ".join)
def test_commands_exist_with_their_flags(words):
    with get_command(app).commands[words[0]].make_context(words[0], words[1:]) as context:
        assert context.args == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page == README or f"(docs/{page.name})" in README.read_text(encoding="utf-8")
