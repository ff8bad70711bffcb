"""The command line and its outputs, on a kind whose answer has a closed form."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxrecon.cases import load_case, reconstruct
from jaxrecon.cli import main
from jaxrecon.io import load_result, read_table
from jaxrecon.studies import Problem

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def cli(capsys, monkeypatch):
    monkeypatch.setattr("jaxrecon._cache._folder", lambda: None)

    def cli(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        return stopped.value.code, *capsys.readouterr()

    return cli


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def readings(level):
    return np.loadtxt(level.parent / "gauge.csv", delimiter=",", skiprows=1)[:, 1]


def test_reconstruct_writes_the_same_answer_in_every_form(cli, level, tmp_path):
    out = tmp_path / "new" / "out"
    code, printed, _ = cli("reconstruct", level, "--out", out)
    assert code == 0 and "Verdict: passed" in printed
    assert set(contents(out)) == set(summary(out)["files"])
    precision = 1 / 4 + 50 / 0.25
    expected = (10 / 4 + readings(level).sum() / 0.25) / precision
    assert summary(out)["last_height_m"] == pytest.approx(expected, rel=1e-12)
    stored = load_result(out)
    assert stored["height_m_std"][-1] == pytest.approx(precision**-0.5)
    assert stored["height_m"].attrs["units"] == "m"
    assert stored.attrs["case"] == level.read_text()
    for name in ("profile.csv", "result.nc"):
        table = read_table(out / name, {"height": "m"}, time="time")
        np.testing.assert_array_equal(table["height"], stored["height_m"])
    page = (out / "report.html").read_text()
    assert page.index("Verdict: passed") < page.index("<img")
    assert not re.search(r'(src|href)="(?!data:)', page)


def test_failed_innovation_checks_are_said_in_all_three_places(cli, level, tmp_path):
    edit(level, "50 cm", "5 cm")
    code, printed, _ = cli("reconstruct", level, "--out", tmp_path / "out")
    assert code == 0 and "Verdict: FAILED" in printed
    assert summary(tmp_path / "out")["ok"] is False
    assert "Verdict: FAILED" in (tmp_path / "out/report.html").read_text()


def test_a_diverged_run_says_so_and_sets_the_earlier_result_aside(cli, level, tmp_path):
    out = tmp_path / "out"
    reconstruct(level, out)
    earlier = contents(out)
    edit(level, "50 cm", "0 m")
    for _ in range(2):
        code, _, errors = cli("reconstruct", level, "--out", out)
        assert code == 1 and "diverged" in errors and errors.count("\n") == 1
        assert set(contents(out)) == {"summary.json", "report.html"}
        assert "diverged" in summary(out)["verdict"]
        assert "diverged" in (out / "report.html").read_text()
        assert contents(out / "previous") == earlier


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("50 cm", "50", 'case.toml: gauge.noise: "50" has no unit'),
        ("10 +/-", "-10 +/-", "case.toml: prior.height: is below the ground"),
        ("planet", 'since = "2004-01-04"\nplanet', "case.toml: prior.since is a date, but"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(cli, level, tmp_path, old, new, message):
    edit(level, old, new)
    for command in ("reconstruct", "tune", "montecarlo"):
        code, printed, errors = cli(command, level, "--out", tmp_path / "out")
        assert (code, printed) == (2, "")
        assert errors.startswith(f"error: {message}") and errors.count("\n") == 1
        assert not (tmp_path / "out").exists()


def test_an_input_is_never_overwritten(cli, level):
    (level.parent / "gauge.csv").rename(level.parent / "profile.csv")
    edit(level, "gauge.csv", "profile.csv")
    before = contents(level.parent)
    code, _, errors = cli("reconstruct", level, "--out", level.parent)
    assert code == 2 and "is an input" in errors
    assert contents(level.parent) == before


def test_an_edited_example_is_never_overwritten(cli, level):
    assert cli("example", "Level", level.parent)[0] == 0
    edit(level, "A lake", "My lake")
    code, _, errors = cli("example", "level", level.parent)
    assert code == 2 and "would be lost" in errors
    assert "My lake" in level.read_text()


def test_a_users_text_stays_text(cli, level, tmp_path):
    title = r"=1+1 <b>{{ 7*7 }} $\\nonsense{$ \u001b[2J"
    edit(level, "A lake", title)
    assert cli("reconstruct", level, "--out", tmp_path / "out")[0] == 0
    page = (tmp_path / "out/report.html").read_text()
    assert "<b>" not in page and "\x1b" not in page and "&lt;b&gt;{{ 7*7 }}" in page
    names = pd.read_csv(tmp_path / "out/names.csv")
    assert names["name"][0].startswith("'=1+1") and names["value"][0] == -1.5
    edit(level, "mars", r"\u001b[2J[bold]")
    assert r"\x1b[2J[bold]" in cli("reconstruct", level, "--out", tmp_path / "out")[2]


def test_tune_finds_the_sample_spread(cli, level, tmp_path):
    edit(level, "50 cm", "20 m")
    code, printed, errors = cli("tune", level, "--out", tmp_path / "out")
    assert (code, errors) == (0, "") and "gauge.noise = " in printed
    found = summary(tmp_path / "out")["tuning"]["values"]["noise"]
    assert found == pytest.approx(readings(level).std(ddof=1), rel=1e-3)


def test_montecarlo_scores_an_exact_filter_as_honest(cli, level, tmp_path):
    out = tmp_path / "out"
    code, printed, errors = cli("montecarlo", level, "--runs", 200, "--out", out)
    assert (code, errors) == (0, "") and "Verdict: passed" in printed
    assert set(contents(out)) == set(summary(out)["files"])
    (score,) = summary(out)["scores"]
    assert score["coverage"] == pytest.approx(0.95, abs=0.03)
    rmse = load_result(out)["height_rmse"]
    assert rmse.sel(time_s=49.0) == pytest.approx(200.25**-0.5, rel=0.15)
    assert (rmse.attrs["units"], rmse["time_s"].attrs["units"]) == ("m", "s")


def test_another_command_neither_loses_a_result_nor_leaves_its_table(cli, level, tmp_path):
    out = tmp_path / "out"
    reconstruct(level, out)
    earlier = contents(out)
    assert cli("montecarlo", level, "--runs", 200, "--out", out)[0] == 0
    assert set(contents(out)) == set(summary(out)["files"])
    assert contents(out / "previous") == earlier


def test_a_case_and_its_result_print_as_summaries_and_convert(level):
    case = load_case(level)
    assert str(case).splitlines()[1:] == ["tables: [prior], [gauge]", "data: gauge.csv"]
    result = reconstruct(case)
    assert repr(result).endswith("50 rows of time_s, height_m")
    assert result.to_pandas().loc[49.0, "height_m_std"] == pytest.approx(200.25**-0.5)
    assert result.to_xarray()["height_m_std"].attrs["units"] == "m"


def test_an_interrupted_study_resumes_only_for_the_same_inputs(cli, level, tmp_path, monkeypatch):
    study, resumed = Problem.monte_carlo, []

    def interrupted(*arguments, **options):
        resumed.append(options["checkpoint"].exists())
        study(*arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(Problem, "monte_carlo", interrupted)
    for change in ("49.0", "49.0", "49.5"):
        edit(level.parent / "gauge.csv", "49.0", change)
        assert cli("montecarlo", level, "--runs", 200, "--out", tmp_path / "out")[0] == 130
    assert resumed == [False, True, False]
    assert all(name.startswith(".resume-") for name in contents(tmp_path / "out"))


def test_help_imports_none_of_the_heavy_libraries():
    script = (
        "import sys\nfrom jaxrecon.cli import main\ntry: main(['--help'])\n"
        "finally: print({'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "reconstruct" in done.stdout and done.stdout.endswith("set()\n")


def test_a_half_written_cache_entry_is_replaced_in_silence(tmp_path):
    script = """
import pathlib, sys, jax
from jaxrecon._cache import keep_compiled_code
keep_compiled_code()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
def double(x): return 2 * x
jax.jit(double)(1.0)
(entry,) = pathlib.Path(sys.argv[1]).glob("jaxrecon/jit_double-*-cache")
entry.write_bytes(entry.read_bytes()[:20])
jax.clear_caches()
print(jax.jit(double)(1.0), entry.stat().st_size > 20)
"""
    kept = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path],
        env=kept | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "2.0 True\n" and "Warning" not in done.stderr
