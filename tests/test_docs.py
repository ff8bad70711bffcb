"""Each page's Python blocks run in order, in a fresh process, in an empty folder."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import pytest

import jaxrecon as rc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Each page's process is forked from one that has loaded these and done nothing else.
LIBRARIES = ["equinox", "jax", "numpy", "pandas", "scipy", "xarray"]
RUNNER = """
for setting in settings.items():
    __import__("jax").config.update(*setting)
namespace = {"__name__": "__main__"}
for source in sources:
    exec(compile(source, name, "exec"), namespace)
"""


def run_afresh(text, name):
    """Run the blocks in a process that has not imported jaxrecon, and has JAX's own settings."""
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if forks else "spawn")
    context.set_forkserver_preload(LIBRARIES)
    sources = [
        "\n" * text.count("\n", 0, block.start(1)) + block[1] for block in BLOCK.finditer(text)
    ]
    caching = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    settings = {setting: jax.config.values[setting] for setting in caching}
    with ProcessPoolExecutor(1, context) as pool:
        pool.submit(exec, RUNNER, {"settings": settings, "sources": sources, "name": name}).result()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_afresh(page.read_text("utf-8"), str(page))


def test_a_page_inherits_no_setting_from_the_suite_or_from_another_page():
    run_afresh("```python\nimport jax\njax.config.update('jax_enable_x64', True)\n```", "first")
    with pytest.raises(ValueError, match="jax_enable_x64"):
        run_afresh("```python\nimport jaxrecon as rc\nrc.Data([0.1], {})\n```", "second")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_every_public_name_exists_and_is_listed():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8")))
    assert all(callable(getattr(rc, name)) for name in rc.__all__)
    assert not set(rc.__all__) - listed
