import argparse

import numpy as np
import pytest
from matplotlib import image

import optisense as osn
from optisense.cli import demo


def run(*arguments):
    parser = argparse.ArgumentParser()
    demo.add_parser(parser.add_subparsers())
    args = parser.parse_args(["demo", *arguments])
    return args.run(args)


def test_demo_prints_the_comparison_and_saves_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run() == 0
    printed = capsys.readouterr()
    rows = [line.split() for line in printed.out.splitlines() if line.split()[:1] == ["plate"]]
    assert [row[1] for row in rows] == ["D", "A", "E", "MV"]
    assert {row[-1] for row in rows} <= {"optimal", "feasible"}
    assert all(row[3] == "150" and float(row[5]) <= float(row[4]) for row in rows)
    lines = [line.split() for line in printed.out.splitlines()]
    cross = np.array(
        [line[1:] for line in lines if len(line) == 5 and line[0] in ("D", "A", "E", "MV")], float
    )
    assert cross.diagonal().tolist() == cross.min(axis=0).tolist()
    assert printed.err == ""
    assert image.imread(tmp_path / "optisense-demo.png")[..., :3].std() > 0.1


@pytest.mark.parametrize(
    ("name", "cause"), [("missing/a.png", "does not exist"), ("a.txt", "picture format")]
)
def test_demo_refuses_a_bad_output_before_it_runs(tmp_path, capsys, name, cause):
    with pytest.raises(osn.InvalidInputError, match=cause):
        run("--output", str(tmp_path / name))
    assert capsys.readouterr().out == ""
