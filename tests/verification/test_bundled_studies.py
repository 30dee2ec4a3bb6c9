from pathlib import Path

import pandas as pd
import pytest

from wheels import ROOT, install_wheel, run_installed


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return install_wheel(tmp_path_factory.mktemp("wheel"))[1]


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "fastq/studies/bundled").glob("*.toml")))
def test_every_bundled_study_runs_from_the_wheel(site, name):
    run_installed(site, "run", name, "--out", name)
    table = pd.read_parquet(site.parent / name / "results.parquet")
    overloaded = table["load"] >= 1 if name == "latency-map" else False
    assert ((table["error"] != "") == overloaded).all()
    assert all("contour route is only approximate" in warning for warning in table["warning"] if warning)
    assert "nothing to draw" not in Path(site.parent / name / "report.html").read_text(encoding="utf-8")
