import re
from pathlib import Path

import pytest

from jaxmr.cli.demo import write_study
from jaxmr.simulate.metabolome import metabolome

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jaxmr-demo").mkdir()
    write_study(metabolome(exposures=6, outcomes=3, covariates=4, seed=1), Path("jaxmr-demo"))
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(code, names)
    for name in {"fit", "found", "results"} & set(names):
        assert set([names[name].status] if name == "fit" else names[name].status) == {"ok"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./]+)(?:#([\w-]+))?\)", page.read_text()):
        assert (page.parent / target).exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text().lower()
