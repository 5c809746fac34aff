"""Study files as people write and save them."""

from pathlib import Path

import pytest

import jaxepi as je

ROOT = Path(__file__).parents[2]
STUDY = """\
[model]
kernel = "erlang"
order = 2
population = 1_000_000

[parameters]
gamma = "1/7"
beta = { prior = "lognormal", median = 0.4, sigma = 0.5 }
zeta = 1000
epsilon = 0.05
k = 0.5
I0 = 1e-4

[[series]]
file = "data/new.csv"
value = "cases"
from = 2020-03-02
"""


@pytest.fixture
def write(tmp_path):
    (tmp_path / "data").mkdir()
    rows = "".join(f"2020-03-{day:02},{day * 3},{day}\n" for day in range(1, 15))
    (tmp_path / "data" / "new.csv").write_text("date,cases,mobility\n" + rows)

    def write(old="", new="", encoding="utf-8"):
        assert old in STUDY
        path = tmp_path / "study.toml"
        path.write_bytes(STUDY.replace(old, new).encode(encoding))
        return path

    return write


def meaning(path):
    study = je.load_study(path)
    series = study.data.observed[0].series
    return study.model, study.parameters, study.population, series.start, series.values.tolist()


@pytest.mark.parametrize(
    "change",
    [
        ("", "", "utf-8-sig"),
        ("", "", "utf-16"),
        ("\n", "\r\n"),
        ("[model]", "# Città\n[model]", "cp1252"),
        ("data/new", "data\\new"),
        ("data/new", "data\\\\new"),
        ("2020-03-02", '"2020-03-02"'),
        ('"erlang"', '" Erlang"'),
        ('"lognormal"', '"LogNormal"'),
        ('"cases"', '"CASES"'),
        ("epsilon", "ε"),
        ("zeta", '"ζ"'),
        ("beta", "β"),
        ("[[series]]", "[series]"),
        ("k = 0.5", 'K = "1/2"'),
    ],
)
def test_other_ways_to_write_it_mean_the_same(write, change):
    assert meaning(write()) == meaning(write(*change))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_code_page_is_not_guessed_in_silence(write, encoding):
    warnings = je.load_study(write("[model]", "# Città\n[model]", encoding)).point()[1]
    assert ("guessed-encoding" in dict(warnings)) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("kernel", "kernal", ["[model]", "Did you mean 'kernel'"]),
        ("epsilon", "epsilom", ["[parameters] epsilom", "Did you mean 'epsilon'"]),
        ("[parameters]", "[parameter]", ["Did you mean 'parameters'"]),
        ('"erlang"', '"erlong"', ["[model]", "Did you mean 'erlang'"]),
        ('"1/7"', "-0.1", ["[parameters]", "gamma", "at least 0"]),
        ("k = 0.5", "k = 1.5", ["[parameters]", "k = 1.5", "at most 1"]),
        ("new.csv", "old.csv", ["[[series]] #1", "old.csv"]),
        ('"cases"', '"case"', ["[[series]] #1", "Did you mean 'cases'"]),
        ("sigma = 0.5", "sigma = -1", ["[parameters] beta", "above 0"]),
        ("median", "mean", ["takes median and sigma"]),
        ('"1/7"', "1/7", ["line 7", "quotes"]),
        ('"1/7"', '"1/0"', ["[parameters] gamma", "not a finite number"]),
        ('"1/7"', "\"__import__('os').mkdir('ran')\"", ["not a finite number"]),
        ("order = 2", "order = 100000", ["1 to 200"]),
        ("population = 1_000_000", "", ["population is needed"]),
        ("population = 1_000_000", "population = 20", ["population"]),
        ("k = 0.5", "k = 0.5\nζ = 3", ["twice"]),
        ("zeta = 1000", "", ["needs a value for zeta"]),
    ],
)
def test_a_mistake_exits_2_with_its_place_and_remedy(write, command, old, new, words):
    code, out, err = command("fit", write(old, new))
    assert (code, out) == (2, "") and err.count("\n") == 1 and "study.toml" in err
    assert all(word in err for word in words), err
    assert not Path("ran").exists() and not list(Path().glob("jaxepi-out/*"))


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["fit", "absent.toml"], "no such file"),
        (["fit", "study.toml", "--set", "k=2"], "at most 1"),
        (["fit", "study.toml", "--set", "k"], "NAME=VALUE"),
        (["fit", "study.toml", "--method", "mcmc"], "nuts"),
        (["fit", "study.toml", "--profile", "zeta"], "does not estimate"),
        (["fit", "study.toml", "--out", "study.toml"], "--out"),
        (["fit", "study.toml", "--device", "gpu"], "cuda"),
        (["fit", "study.toml", "--drawz", "5"], "--help"),
        (["simulate", "study.toml", "--days", "-3"], "positive"),
        (["forecast", "study.toml", "--days", "0"], "above 0"),
        (["compare", "study.toml"], "two or more"),
        (["counterfactual", "study.toml"], "--change zeta=0"),
    ],
)
def test_a_bad_command_exits_2(write, command, words, remedy):
    write()
    code, _, err = command(*words)
    assert code == 2 and remedy in err


def test_simulate_prints_the_contracted_keys(write, command):
    result = command("simulate", write(), "--days", 10, "--set", "β=0", "--json").json
    assert result["t"] == list(range(11)) and set(result["states"]) >= {"S", "I", "M"}
    assert result["states"]["I"][7] == pytest.approx(1e-4 / 2.718281828459, rel=1e-7)
    assert [w["code"] for w in command("simulate", write(), "--json").json["warnings"]] == [
        "prior-median"
    ]


def test_policies_are_dated_from_time_zero(write):
    policies = """
[[intervention]]
date = 2020-03-12
size = 0.5
[[covariate]]
file = "data/new.csv"
value = "mobility"
relative = true
[[series]]"""
    intervention, covariate = je.load_study(write("[[series]]", policies)).model.policy
    assert intervention == je.Intervention(10.0, 0.5)
    assert (covariate.days[:2], covariate.values[:2]) == ((-1, 0), (1, 2))


@pytest.mark.parametrize("path", sorted(ROOT.glob("fitting/*.toml")), ids=lambda path: path.stem)
def test_every_study_reads_its_data_through_the_catalogue(path, shared_data, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(shared_data))
    study = je.load_study(path)
    lengths = {"boarding": 14, "germany": 104, "italy-regions": 44, "italy": 85, "london": 730}
    expected = next(length for name, length in lengths.items() if path.stem.startswith(name))
    assert len(study.data.observed[0].series) == expected
    assert study.model.usage(dict.fromkeys(study.parameters, 1.0)).missing == set()
