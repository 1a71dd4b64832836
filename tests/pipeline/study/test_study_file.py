"""Study files as people save and type them, and what they are told when one is wrong."""

import codecs
import re
import unicodedata

import numpy as np
import pytest

from pipeline import Study

CLEAN = """title = "Pendel für alle"

[grid]
problem = ["decay", "pendulum"]
prior = ["iwp", "matern"]
theta = [-10, -1, -0.1]
q = [2]
h = [0.1, 0.05]
method = "ek1"

[problems.pendulum]
equations = ["phi'' = -g*sin(phi)"]
initial = { phi = 1.0, "phi'" = 0.0 }
params = { g = 9.81 }
t_span = [0, 10]
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Study.load(path)

    return load


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


def test_the_clean_file_means_what_it_says(load):
    study = load(CLEAN)
    assert study.title == "Pendel für alle"
    assert study.trajectory_points == 200
    assert study.notes == []
    assert study.grid == {
        "problem": ["decay", "pendulum"],
        "prior": ["iwp", "matern"],
        "theta": [-10, -1, -0.1],
        "q": [2],
        "h": [0.05, 0.1],
        "method": "ek1",
        "init": "taylor",
        "calibration": "mle",
        "noise": 0,
        "smooth": False,
    }
    assert study.problem("pendulum").params == {"g": 9.81}


SAME = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "case of keys": re.sub(r"(?m)^(\w+ =|\[\w+)", lambda key: key[0].upper(), CLEAN),
    "case of names": edited('"decay", "pendulum"', '"Decay", "PENDULUM"').replace("iwp", "IWP").replace("ek1", "EK1"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "pasted spaces and signs": CLEAN.replace(" ", "\u00a0").replace("-1", "−1"),
    "accent": edited("matern", "Matérn"),
    "single value": edited("q = [2]", "q = 2"),
    "single equation": edited("""["phi'' = -g*sin(phi)"]""", '''"phi'' = -g*sin(phi)"'''),
    "span as text": edited("[0, 10]", '[0, "2*5"]'),
    "float q": edited("q = [2]", "q = 2.0"),
    "quoted number": edited("q = [2]", 'q = "2"'),
    "repeats": edited("[0.1, 0.05]", "[0.05, 0.1, 0.1000000000000001]").replace('"matern"', '"matern", "iwp"'),
    "range": edited("[-10, -1, -0.1]", '{ FROM = -0.1, to = -10, num = 3, scale = "Log" }'),
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_same_study(load, variant):
    assert load(SAME[variant]) == load(CLEAN)


def test_a_guessed_code_page_is_mentioned(load):
    assert "Windows-1252" in load(CLEAN.encode("cp1252")).notes[0]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("start", [CLEAN, "\ufeff" + CLEAN.replace("ü", "u")], ids=["accent", "byte-order mark"])
def test_a_stray_byte_in_utf_8_is_refused_with_its_line(load, start, ending):
    raw = start.replace("\n", ending).encode().replace(b"q = [2]", b"q = [2] # \xb5")
    with pytest.raises(ValueError, match=r"line 7 has a stray byte, 0xB5.\n +q = \[2\] # \ufffd\n"):
        load(raw)


THETAS = "[-10, -1, -0.1]"
REFUSED = [
    ("method =", "metod =", "unknown key 'metod'. Did you mean 'method'"),
    ("[grid]", "[gird]", "unknown key 'gird'. Did you mean 'grid'"),
    ("params =", "parms =", "problems.pendulum: unknown key 'parms'. Did you mean 'params'"),
    ('method = "ek1"', "trajectory_points = 5", r"belongs under \[output\]"),
    ('method = "ek1"', "Q = 3", "'q' is given twice"),
    ('"decay"', '"decai"', "unknown problem 'decai'. Did you mean 'decay'"),
    ('"matern"', '"mattern"', "unknown prior 'mattern'. Did you mean 'matern'"),
    ('"ek1"', '"ek2"', "unknown method 'ek2'"),
    ("-g*sin", "-gg*sin", "problem 'pendulum'.*'gg'.*Did you mean 'g'"),
    (""", "phi'" = 0.0""", "", "initial value of phi' is missing"),
    ("""sin(phi)\"""", """sin(phi)\", \"y' = phi\"""", "order"),
    ("t_span = [0, 10]", "t_span = [10, 0]", "t_span.*forward"),
    ("t_span = [0, 10]", "", "'t_span' is missing"),
    ("t_span =", 'base = "decay"\nt_span =', "found 'equations' and 'base'"),
    ("q = [2]", "q = []", "q is empty"),
    ("q = [2]", "q = 2.5", "q: expected a whole number"),
    ("q = [2]", "q = true", "q: expected a finite number"),
    ("q = [2]", "q = 13", "q: .*1 to 12"),
    ("[0.1, 0.05]", "-0.1", "h: expected a positive number"),
    ("[0.1, 0.05]", "1e-15", "h = 1e-15 needs .* steps"),
    ("[0.1, 0.05]", "[.1]", "line 8.*\n.*\n.*both sides"),
    ('"ek1"', "“ek1”", "straight quotes"),
    (THETAS, "nan", "theta: expected a finite number"),
    ("q = [2]", "q = 2\nrtol = 1e-3", "h.*rtol"),
    ("q = [2]", "q = 2\nmax_steps = 10", "max_steps.*rtol"),
    ("h = [0.1, 0.05]", "rtol = 1e-20", "rtol.*rounding"),
    ("[problems", "[output]\nbaselines = ['DOP853']\n[problems", "baselines.*rtol"),
    ("[problems", "[priors.Matern]\npolynomial = 's'\n[problems", "built-in"),
    ("[problems", "[priors.mine]\npolynomial = 'sin(s)'\n[problems", "prior 'mine'.*no polynomial in s"),
    ("[problems", "[priors.mine]\npolynomial = 's + omega'\n[problems", "prior 'mine'.*omega"),
    (THETAS, '{ from = -1, to = 1, num = 3, scale = "log" }', "cannot reach or cross zero"),
    (THETAS, "{ from = -1, to = -2 }", "needs 'num'"),
    (THETAS, "{ from = -1, to = -2, num = 1e15 }", "theta has 1,000,000,000,000,000 values; the limit"),
    (
        f"{THETAS}\nq = [2]",
        "{ from = -1, to = -2, num = 3e5 }\nq = { from = 1, to = 12 }",
        "28,800,000 cells",
    ),
    ("g = 9.81", "g = { from = 1, to = 2, num = 5000 }", "5,001 problems; the limit"),
    ("g = 9.81", "g = []", "g is empty"),
    ('method = "ek1"', "noise = -1", "noise"),
    ('method = "ek1"', "smooth = 2", "smooth"),
    ('method = "ek1"', "[output]\ntrajectory_points = 1", "trajectory_points: expected"),
    ('[0.1, 0.05]\nmethod = "ek1"', '5e-7\n[output]\ntrajectory_points = "all"', "Lower trajectory_points"),
]


@pytest.mark.parametrize(("old", "new", "message"), REFUSED, ids=[new or old for old, new, _ in REFUSED])
def test_mistakes_are_named(load, old, new, message):
    with pytest.raises(ValueError, match=f"(?s)study.toml: .*{message}"):
        load(edited(old, new))


@pytest.mark.parametrize("content", [b"", b"\x00\x01\x81\xff\xfe", b"a = " + b"[" * 100_000])
def test_what_is_no_study_is_refused(load, content):
    with pytest.raises(ValueError, match=r"study\.toml: "):
        load(content)


@pytest.mark.parametrize("name", ["a/b", "=sum", " a", "a ", "a\tb", "", "x" * 256])
def test_names_that_netcdf_cannot_hold(name):
    with pytest.raises(ValueError, match="netCDF cannot hold"):
        Study(problem={name: {"base": "decay"}}, prior="iwp", q=1, h=1)


def test_ranges_have_clean_labels():
    study = Study(
        problem="decay",
        prior="ioup",
        theta={"from": -0.3, "to": 0.1, "num": 5},
        q={"from": 4, "to": 2},
        h=np.logspace(-1, -5, 5),
    )
    assert study.grid["theta"] == [-0.3, -0.2, -0.1, 0, 0.1]
    assert study.grid["q"] == [2, 3, 4]
    assert study.grid["h"] == [1e-5, 1e-4, 1e-3, 1e-2, 1e-1]


def test_parameter_lists_make_one_problem_each(load):
    study = load(edited("g = 9.81", "g = [10, 1.5], unused = [1, 2]"))
    names = [f"pendulum[g={g},unused={unused}]" for g in (1.5, 10) for unused in (1, 2)]
    assert study.grid["problem"] == ["decay", *names]
    assert study.problem(names[2]).params == {"g": 10, "unused": 1}


def test_base_changes_a_catalogue_problem():
    tables = {
        "vdp": {"base": "Van_der_Pol", "params": {"mu": 5}, "initial": {"x": 2}, "t_span": [0, 3]},
        "heat": {"base": "reaction_diffusion", "params": {"size": [4, 6]}},
    }
    study = Study(problem=tables, prior="iwp", q=2, h=0.1)
    vdp = study.problem("vdp")
    assert (vdp.params["mu"], vdp.x0.ravel().tolist(), vdp.t_span) == (5, [2, 1], (0, 3))
    assert [study.problem(f"heat[size={size}]").dimension for size in (4, 6)] == [4, 6]


def test_notes_on_positive_thetas_and_unused_problems(load):
    assert "negative theta" in load(edited(THETAS, "[1, 2]")).notes[0]
    assert load(edited(THETAS, "[-1, 2]")).notes == []
    assert "pendulum" in load(edited(', "pendulum"]', "]")).notes[0]


def test_built_in_studies_load_by_name_in_any_case():
    assert -1.5 in Study.load("PAPER").grid["theta"]
    assert len(Study.load("detest").grid["problem"]) == 25
    assert "ioup_linear" in Study.load("stiff").grid["prior"]
    with pytest.raises(ValueError, match="Did you mean 'paper'"):
        Study.load("papr")
