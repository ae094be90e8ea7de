"""The report."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pytest
from support import twin

import pda


class Page(HTMLParser):
    """The words of a report, those in each of its figures, and its tags and links."""

    def __init__(self, path):
        super().__init__()
        self.words, self.figures, self.tags, self.links = "", [], set(), []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]
        if tag == "img" and self.links[-1].startswith("data:image/svg"):
            drawing = ElementTree.fromstring(base64.b64decode(self.links[-1].split(",")[1]))
            self.figures.append(" ".join(drawing.itertext()))

    def handle_data(self, data):
        self.words += data


def test_files_on_a_mesh_with_awkward_names(tmp_path):
    lon, lat = np.random.default_rng(0).uniform(0, 10, (2, 50))
    name, units = "<img src=x onerror=f()>$a^$ \u6d77.csv", "<b>$^$"
    for value in (1, 2, 3):
        with netCDF4.Dataset(tmp_path / f"m{value}.nc", "w") as member:
            member.createDimension("node", 50)
            for key, values in (("lon", lon), ("lat", lat), ("temp", lon * value)):
                member.createVariable(key, "f8", ("node",))[:] = values
            member["temp"].units = units
    (tmp_path / name).write_text("lon,lat,value\n5,5,11\n50,50,1\n")
    configuration = {
        "ensemble": {"files": str(tmp_path / "m*.nc"), "variables": ["temp"]},
        "observations": [{"file": str(tmp_path / name), "variable": "temp", "error": 1.0}],
        "filter": {"method": "etkf"},
        "output": {"dir": str(tmp_path / "out")},
    }
    pda.eof_files(configuration)
    assert "Mode 1: 100.0%" in Page(pda.report(tmp_path / "out")).figures[1]
    pda.analyze_files(configuration)
    page = Page(pda.report(tmp_path / "out"))
    assert page.words.index("healthy") < page.words.index(name) < page.words.index("Maps")
    assert "outside" in page.words
    assert not page.tags & {"b", "script", "link"}
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    assert any("Increment" in each and units in each and "latitude" in each for each in page.figures)


def test_a_stopped_run_is_compared_with_a_finished_one(tmp_path):
    pda.run(twin(tmp_path / "_done", filter={"forgetting": 0.9}))
    pda.run(twin(tmp_path / "going", count=2))
    with pytest.raises(pda.Stopped):
        pda.run(twin(tmp_path / "going", checkpoint={"stop_after": 1e-9}), resume=True)
    path = pda.report(tmp_path / "_done", tmp_path / "going")
    page = Page(path)
    assert path == tmp_path / "_done/report.html"
    assert "ready to resume" in page.words
    assert "filter.forgetting" in page.words
    assert "model.size" not in page.words
    assert "_done" in page.figures[0]
    assert "going" in page.figures[0]


def test_a_folder_without_results_is_named(tmp_path):
    with pytest.raises(pda.InputError, match=r"has no summary\.json"):
        pda.report(tmp_path)


@pytest.mark.slow
def test_a_long_run_with_a_series_stays_small(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mixing.py").write_text("def step(x):\n    return 0.9 * x + 0.3 * x[::-1]\n")
    np.save(tmp_path / "first.npy", np.random.default_rng(0).normal(size=(6, 8)))
    networks = [{"variable": "x"}, {"variable": "x", "stride": 2, "bias": 1.0, "estimate_bias": 1.0}]
    keys = twin(tmp_path / "out", members=4, filter={"lag": 1}, twin={"networks": networks, "spin_up": 1})
    keys["model"] = {"name": "mixing:step", "initial": "first.npy"}
    keys["cycle"] = {"count": 70, "start": "2020-01-01", "length": 86400}
    pda.run(keys)
    path = pda.report(tmp_path / "out")
    page = Page(path)
    assert "2020-01-02 to 2020-03-11" in page.words
    assert "24 of the 70 analyses" in page.words
    assert sum(link.startswith("data:image/webp") for link in page.links) == 24
    assert all(link.startswith("data:image/") for link in page.links)
    assert "script" not in page.tags
    assert path.stat().st_size < 2e6
    for words in ("smoothed", "Bias of", "Mean impact", "Degrees of freedom", "2020-01-"):
        assert any(words in each for each in page.figures), words
