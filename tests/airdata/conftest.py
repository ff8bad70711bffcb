import re
import shutil

import pandas as pd
import pytest

from jaxrecon.cases import write_example


@pytest.fixture(scope="session")
def example(tmp_path_factory):
    return write_example("airdata", tmp_path_factory.mktemp("airdata")).parent


@pytest.fixture(scope="session")
def truth(example):
    return pd.read_csv(example / "truth.csv")


@pytest.fixture
def edit(example, tmp_path):
    """A copy of the example, with patterns in its case replaced and its tables changed."""

    def edited(*replacements, **tables):
        shutil.copytree(example, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
        text = (tmp_path / "case.toml").read_text()
        for old, new in replacements:
            text, count = re.subn(old, new, text, flags=re.MULTILINE)
            assert count, old
        (tmp_path / "case.toml").write_text(text)
        for name, change in tables.items():
            change(pd.read_csv(example / f"{name}.csv")).to_csv(
                tmp_path / f"{name}.csv", index=False
            )
        return tmp_path / "case.toml"

    return edited
