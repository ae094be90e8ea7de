"""Configurations as people write and save them."""

import pytest

from pda import InputError
from pda.config.examples import example, listing
from pda.config.reading import Config

TEXT = """seed = 1
[[observations]]
file = "bou\xe9es.csv"  # 1\xb0 apart
variable = "temp"
[cycle]
count = 2
start = 2020-01-31T13:00:00+01:00
[filter]
method = "seik"
"""


@pytest.fixture
def load(tmp_path):
    def load(text=TEXT, *overrides, encoding="utf-8"):
        (tmp_path / "run.toml").write_bytes(text.encode(encoding))
        return Config.load(tmp_path / "run.toml", overrides)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_any_saving_reads_the_same(load, tmp_path, encoding, ending):
    config = load(TEXT.replace("\n", ending).replace("seed =", "seed\xa0="), encoding=encoding)
    assert config.observations[0].file == [tmp_path / "bou\xe9es.csv"]
    assert (config.seed, config.cycle.start, config.output.dir) == (
        1,
        "2020-01-31 12:00:00",
        tmp_path / "out",
    )


def test_overrides_take_toml_values_and_bare_words(load):
    config = load(
        TEXT, "seed=3", "filter.method=etkf", "filter.radius = 5e2", "observations.error=2", "output.dir=a b"
    )
    assert (config.seed, config.filter.method, config.filter.radius) == (3, "etkf", 500)
    assert (config.observations[0].error, config.output.dir.name) == (2, "a b")


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("filtre.radius=1", "did you mean filter"),
        ("filter.method=etfk", "method etfk is unknown; did you mean etkf"),
        ("filter.radius=0", r"\[filter\] radius must be greater than 0"),
        ("filter.forgetting=1.5", r"\[filter\] forgetting"),
        ("filter.forgetting=true", r"\[filter\] forgetting must be a number"),
        ("cycle.steps=0", r"\[cycle\] steps"),
        ("cycle.start=yesterday", r"\[cycle\] start"),
        ("observations.error=0", "error must be greater than 0"),
        ("observations.2.error=1", "which of the 1 tables"),
        ("ensemble.bounds.salt=[3, 1]", "bounds of salt must rise"),
        ("ensemble.start=truth", "spread"),
        ("twin.networks=[{variable='x', strde=2}]", "did you mean stride"),
        ("seed=1.5", "seed"),
        ("filter", "section.key=value"),
    ],
)
def test_a_bad_setting_is_named(load, override, words):
    with pytest.raises(InputError, match=words):
        load(TEXT, override)


def test_broken_toml_gives_the_line(load):
    with pytest.raises(InputError, match=r"line 9.*straight quotes"):
        load(TEXT.replace('"seik"', "\u201cseik\u201d"))


@pytest.mark.parametrize("name", [line.split()[0] for line in listing().splitlines()])
def test_every_example_is_valid(load, name):
    assert load(example(name)).filter is not None
