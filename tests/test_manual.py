"""The manual's links, commands and snippets. Blocks marked `sh` or `python` are run; `text` is not."""

import os
import re
import sys
from pathlib import Path

import pytest
from support import BIN, launch

from drivers import settings_manual

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"), re.M | re.S)


def shell(page, folder):
    script = "set -e\n" + "".join(blocks(page, "sh"))
    result = launch(["bash", "-c", script], cwd=folder, env={"PATH": f"{BIN}:{os.environ['PATH']}"})
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def test_the_configuration_page_is_current():
    assert settings_manual.PAGE.read_text("utf-8") == settings_manual.page(), (
        "python -m drivers.settings_manual"
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_drivers_exist(page):
    text = page.read_text("utf-8")
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
    for module in re.findall(r"-m (drivers[\w.]*\w)", text):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text("utf-8") for page in PAGES[1:])


def test_the_architecture_pages_filter():
    exec("".join(blocks("architecture.md", "python")), {"__name__": "manual"})


@pytest.mark.slow
def test_the_python_page_on_two_ranks(tmp_path):
    result = launch([sys.executable, "-c", "".join(blocks("python.md", "python"))], ranks=2, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.slow
def test_the_tutorial(data, tmp_path):
    for name in ("series/ostia_monthly.nc", "observations/dsg_timeseries_example.nc"):
        (tmp_path / Path(name).name).symlink_to(data / name)
    text = (ROOT / "docs/tutorial.md").read_text("utf-8")
    for name, content in re.findall(r"Save\s+this\s+as\s+`(\S+)`:\n\n```\w+\n(.*?)^```", text, re.M | re.S):
        (tmp_path / name).write_text(content)
    printed = shell("tutorial.md", tmp_path).stdout
    assert "filter.radius" in (tmp_path / "out/report.html").read_text("utf-8")
    assert printed.endswith(*blocks("tutorial.md", "text"))
    assert re.search(r"withheld.csv +954 +0 +0\.9[12]\d* +0\.25", printed)
    assert (tmp_path / "reanalysis/report.html").read_text("utf-8").count("data:image/webp") == 18


@pytest.mark.slow
def test_the_clusters_page(tmp_path):
    assert "Resuming after cycle 450" in shell("clusters.md", tmp_path).stdout
    assert "#SBATCH --array=0-2" in (tmp_path / "sweep.sh").read_text()
