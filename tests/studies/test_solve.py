import json

import pytest
from typer.testing import CliRunner

from fastq.cli import app


def solve(*arguments):
    return CliRunner().invoke(app, ["solve", *arguments])


def test_a_model_gives_a_table_or_json():
    lines = solve("BatchQueue(0.8, 1)").stdout.splitlines()
    assert lines[0].split() == ["measure", "mean", "std", "p50", "p90", "p99", "error"]
    assert lines[2].split()[:3] == ["sojourn_time", "5", "5"] and "busy_fraction: 0.8" in lines
    answer = json.loads(solve("Tandem(1, [2, 0.5])", "--json").stdout)
    assert answer["numbers"]["load"] == [0.5, 2] and answer["summary"][0]["mean"] == pytest.approx(1)
    assert answer["summary"][1]["mean"] is None and "load 2" in answer["summary"][1]["refused"]


def test_views_measures_and_searches():
    assert "low" in solve("BatchQueue(0.8, 1).simulate(seed=1)").stdout.split()
    assert solve("BatchQueue(0.8, 1).sojourn_time()").stdout.splitlines()[1].split()[1] == "5"
    search = "smallest(lambda c: ThresholdQueue(Poisson(3), lambda n: 2 + n // 100, c).load, at_most=0.9, low=1)"
    assert solve(search).stdout == "7\n"
    assert "too few" in solve("BatchQueue(0.99, 1).simulate(100).number_in_system()").stderr


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("BatchQueue(2, 1)", "load 2"),
        ("BatchQeue(1, 2)", "BatchQueue"),
        ("BatchQueue(1,", "Syntax"),
        ("Tandem(1, [2, 3]).sojourn_time()", "simulate()"),
        ("Poisson(2)", "not a model"),
        ("__import__('os')", "not allowed|Unknown"),
        ("BatchQueue(1, 2).load / 0", "zero"),
    ],
)
def test_bad_input_exits_with_2_and_the_cause(expression, cause):
    result = solve(expression)
    assert result.exit_code == 2 and any(part in result.stderr for part in cause.split("|")), result.stderr
