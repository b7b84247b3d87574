import re
import shlex
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import distributed
import pytest
from matplotlib import pyplot

from jaxmr.cli import main
from tests.examples import write_examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOT_EXAMPLES = ("python3 -m venv", "python benchmarks/")  # .ci/run installs, and a benchmark takes minutes


def blocks(page):
    """All but the synopses, which are marked as text."""
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in found if language != "text" and not code.startswith(NOT_EXAMPLES)]


def instead_of_slurm(**_):
    settings = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}, "dashboard_address": None}
    settings |= {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings)
    scale = cluster.scale
    cluster.scale = lambda n=1, jobs=None: scale(n)  # Dask closes the worker by scaling to 0
    return cluster


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    write_examples(folder := tmp_path_factory.mktemp("examples"))
    return folder


@pytest.mark.examples
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, examples, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "work"))
    monkeypatch.setenv("JAXMR_CACHE_DIR", "")
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=instead_of_slurm))
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
            continue
        for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
            assert (language, program) == ("sh", "jaxmr")
            status, printed = main(arguments), capsys.readouterr().err
            assert (status, "failed" in printed) == (0, False), printed
    pyplot.close("all")
    for name in {"fit", "found", "results"} & set(names):
        assert set([names[name].status] if name == "fit" else names[name].status) == {"ok"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []
