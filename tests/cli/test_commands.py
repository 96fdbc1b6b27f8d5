import csv
import importlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from PIL import Image

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, measure, signals
from unfolded_bossamp.cli import COMMANDS, main
from unfolded_bossamp.cli.parsing import parse
from unfolded_bossamp.files.reading import read_array

SMALL = "--data.n 100 --data.rows 50 --model.layers 2 --training.steps 4 --training.batch_size 4"
CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def x(tmp_path, monkeypatch):
    """Three signals. The working folder holds their matrix, and their measurements as columns."""
    monkeypatch.chdir(tmp_path)
    A, x = matrix(48, 96), signals(96, blocks=3)
    y = measure(A, x, 40)[0].numpy()
    scipy.io.savemat("A.mat", {"A": A.numpy(), "snr": 40})
    np.savetxt("y.csv", y.T, delimiter=",")
    return x


def run(command):
    return main(command.split())


def table(path):
    with open(path) as file:
        return {row["method"]: row for row in csv.DictReader(file)}


@pytest.mark.parametrize(
    "options", ["--groups 4", "--joint --shape 8 12", "--groups labels.txt --noise-variance 1e-5 --shape 8x12"]
)
def test_recover_writes_signals_the_way_y_lies(options, x, capsys):
    Path("labels.txt").write_text("group\n" + "\n".join(f"g{n // 4}" for n in range(96)))
    assert run(f"recover A.mat y.csv {options} --output x.npy --variance v.mat --support p.csv --plot x.png") == 0
    assert error_db(np.load("x.npy").T, x) < -35
    assert scipy.io.loadmat("v.mat")["variance"].shape == np.loadtxt("p.csv", delimiter=",").shape == (96, 3)
    assert Path("x.png").stat().st_size > 1000
    assert "Recovered 3 signals of 96 entries" in capsys.readouterr().out


def test_recover_finds_both_variables_in_one_file_and_uses_a_model(x):
    A, y = scipy.io.loadmat("A.mat")["A"], np.loadtxt("y.csv", delimiter=",")[:, 0]
    scipy.io.savemat("both.mat", {"Phi": A, "b": y})
    assert run("recover both.mat both.mat --groups 4 --output x.npy") == 0
    assert error_db(np.load("x.npy"), x[0]) < -35
    ub.save(net := ub.BOSSAMP(A, ub.SparseGaussian(0.2)).unfold(4), "model.safetensors")
    assert run("recover both.mat:b --model model.safetensors --output x.npy") == 0
    np.testing.assert_allclose(np.load("x.npy"), net(y).detach())


def test_train_evaluate_and_export_follow_each_other(x, capsys, monkeypatch):
    monkeypatch.setattr("unfolded_bossamp.experiments.tasks._DRAWN_FOR_TESTING", 32)
    assert run(f"train {SMALL}") == run(f"train {SMALL} --trainer.gradient_clip_val=0.5") == 0
    assert run("evaluate --recover --table t.xlsx") == run("export runs/002/model.safetensors model.pt2") == 0
    rows = table("runs/002/evaluation/results.csv")
    assert pd.read_excel("t.xlsx")["method"].tolist() == list(rows)
    assert list(rows)[:3] == ["learned", "fixed, same depth", "fixed, converged"]
    assert (
        float(rows["recover"]["nmse_db"])
        < float(rows["learned"]["nmse_db"])
        < float(rows["fixed, same depth"]["nmse_db"])
    )
    assert {path.stem for path in Path("runs/002/evaluation").glob("*.png")} == {
        "nmse_by_layer",
        "nmse_by_snr",
        "nmse_by_measurements",
        "signals",
        "learned_layers",
    }
    assert run("train --resume") == 0
    assert run("train --resume --seed 3") == run(f"train {SMALL} --output runs/001") == 2
    assert "already holds a run" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        "--data.operator A.mat --data.measurements ys.npy --model.groups 4 --model.linear vamp",
        "--data.shape 8x12 --model.basis haar --model.neighborhood 3 --model.learn structure prior",
        "--data.snr_db [20,30] --data.new_matrices true --model.prior mixture --model.per_entry",
        "--model.kind block_lista --model.groups 4",
    ],
)
@pytest.mark.usefixtures("brief_reports")
def test_users_files_train_and_evaluate(options, x, capsys):
    np.save("xs.npy", examples := signals(40, 96).numpy())
    np.save(
        "ys.npy", examples @ scipy.io.loadmat("A.mat")["A"].T + 0.01 * np.random.default_rng(0).normal(size=(40, 48))
    )
    assert run(f"train --data.signals xs.npy --model.layers 2 --training.steps 2 {options}") == run("evaluate") == 0
    assert all(float(row["nmse_db"]) < 3 for row in table("runs/001/evaluation/results.csv").values())
    np.save("xs.npy", examples[::-1])
    assert run("evaluate") == 2
    assert "signals have changed" in capsys.readouterr().err
    assert run("evaluate --model runs/001/model.safetensors --signals xs.npy --snr_db 20") == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("recovr", "Did you mean 'recover'"),
        ("recover A.mat", "Give two files"),
        ("recover y.csv", "one array. Give two files"),
        ("recover y.csv:1", "one array. Give two files"),
        ("recover At.npy", "one array. Give two files"),
        ("recover A.mat y.csv -o x.png", "needs a --shape"),
        ("recover A.mat y.csv -o x.png --shape 8x12", "one picture, not 3"),
        ("recover A.mat y.csv -o x.npy --bits 16", "Leave it out"),
        ("recover A.mat y.csv --truth At.npy", "48 signals, but y holds 3"),
        ("recover A.mat y.csv:4", "count from 1 to 3"),
        ("train --model.layers 1000000", "limit of 10,000 layers"),
        ("train --model.neighborhood 1000001", "limit of 100,000 neighbors"),
        ("train --model.neighborhood 1001 --data.shape 25x40", "limit of 100,000 neighbors"),
        ("train --model.channels 1000000000", "limit of 4,096 channels"),
        ("train --data.rows 1000000000", "limit of 100,000,000 entries"),
        ("train --data.n 1000000000", "limit of 100,000,000 entries"),
        ("train --data.n 50000000", "Gaussian matrix .* over the limit"),
        ("train --training.batch_size 99000000 --data.blocks 9999", "batch .* over the limit"),
        ("evaluate --sweep.blocks 1000000000", "over the limit"),
        ("evaluate --table results.doc", "must end in"),
        ("recover A.mat missing.csv", "no file missing.csv"),
        ("recover At.npy y.csv", "--transpose"),
        ("recover A.mat y.csv --groups 5", "5 does not divide"),
        ("recover A.mat y.csv --group 4", "Did you mean 'groups'"),
        ("recover A.mat y.csv --basis wavelet", "no orthogonal wavelet"),
        ("recover A.mat y.csv --shape 9x9", "81 entries"),
        ("recover A.mat y.csv --linear gamp", "amp"),
        ("recover A.mat y.csv --device gpu", "not available"),
        ("recover A.mat y.csv --output y.csv", "also an input"),
        ("recover A.mat y.csv --output x.doc", "must end in"),
        ("recover A.mat y.csv --output none/x.npy", "no folder"),
        ("recover At.npy y.csv --model small.safetensors", r"trained for a matrix of shape \(4, 4\)"),
        ("recover y.csv --model A.mat", "no model that ub.save wrote"),
        ("train --config typo.yaml", "unknown key 'model.layer'. Did you mean 'model.layers'"),
        ("train --config y.csv", "must hold keys"),
        ("train --model.linear gamp", "model.linear takes 'amp'"),
        ("train --steps 5", "Did you mean 'training.steps'"),
        ("train --model.layers many", "layers"),
        ("train --data.signals digit", "Did you mean 'digits'"),
        ("train --output y.csv/run", "Cannot write"),
        (f"train {SMALL} --trainer.max_epoch=1", "Did you mean 'max_epochs'"),
        ("train --data.signals digits --data.n 32", "synthetic"),
        ("train --resume", "Train first"),
        ("evaluate", "Train first"),
        ("evaluate --model small.safetensors", "Pass --signals"),
        ("export small.safetensors model.onnx", "tolerance"),
    ],
)
def test_a_mistake_is_one_line_and_a_nonzero_status(command, message, x, capsys):
    np.save("At.npy", scipy.io.loadmat("A.mat")["A"].T)
    Path("typo.yaml").write_text("model: {layer: 3}")
    ub.save(ub.BOSSAMP(torch.eye(4), ub.SparseBinary(0.1)), "small.safetensors")
    assert run(command) == 2
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)
    assert not list(Path().glob("runs/*"))


def test_a_missing_extra_names_its_command(x, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mlxtend.data", None)
    assert run("train --data.signals digits") == 2
    assert "pip install mlxtend" in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_help_explains_every_flag(command, capsys):
    parser = importlib.import_module(f"unfolded_bossamp.cli.{command}").parser()
    assert [action.dest for action in parser._actions if not action.help] == []
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    printed = capsys.readouterr().out
    assert printed.startswith(f"Examples:\n  unfolded-bossamp {command}")
    assert not re.search(r"type:|null|Optional|Literal|%\(", printed.replace("or null for", ""))
    for example in printed.splitlines()[1:3]:
        parse(parser, example.split()[2:])


@pytest.mark.parametrize("path", sorted(CONFIGS.rglob("*.yaml")), ids=lambda path: path.stem)
def test_every_config_parses_and_a_flag_overrides_it(path):
    command = "evaluate" if path.parent.name == "paper" else "train"
    parser = importlib.import_module(f"unfolded_bossamp.cli.{command}").parser()
    assert parse(parser, ["--output", "elsewhere", "--config", str(path)]).output == Path("elsewhere")


@pytest.mark.parametrize("infinity", ["inf", ".inf"])
def test_a_config_names_a_class_and_no_noise_and_flags_add_to_it(infinity, tmp_path):
    config = tmp_path / "own.yaml"
    config.write_text(f"data: {{snr_db: {infinity}}}\nmodel: {{class_path: mine.Net, init_args: {{a: 1, b: [2]}}}}")
    train, evaluate = (importlib.import_module(f"unfolded_bossamp.cli.{name}") for name in ("train", "evaluate"))
    options = parse(train.parser(), ["--model.init_args.a", "3", "--config", str(config)])
    assert (options.model.class_path, options.model.init_args) == ("mine.Net", {"a": 3, "b": [2]})
    assert options.data.snr_db == parse(evaluate.parser(), ["--snr_db", "inf"]).snr_db == float("inf")


def test_what_print_config_prints_is_a_config(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["train", "--model.layers", "3", "--print_config"])
    (tmp_path / "all.yaml").write_text(capsys.readouterr().out)
    parser = importlib.import_module("unfolded_bossamp.cli.train").parser()
    assert parse(parser, ["--config", str(tmp_path / "all.yaml")]).model.layers == 3


def test_one_file_is_enough_and_the_choices_and_the_error_are_printed(x, capsys):
    A, y = scipy.io.loadmat("A.mat")["A"], np.loadtxt("y.csv", delimiter=",")
    scipy.io.savemat("all.mat", {"A": A, "Y": y, "X": x.numpy().T, "t": np.arange(48.0)})
    assert run("recover all.mat --groups 4 --truth all.mat -o x.h5") == 0
    printed = capsys.readouterr().out
    assert re.findall(r"variable (\w+)", printed) == ["A", "Y", "X"]
    assert "24 groups of 4" in printed
    errors = np.square(read_array("x.h5").T - x.numpy()).sum(1) / np.square(x.numpy()).sum(1)
    assert f"(NMSE): {10 * np.log10(errors.mean()):.1f} dB" in printed
    assert errors.max() < 1e-3


def test_the_length_of_y_shows_a_header_of_numbers_above_the_matrix(x, capsys):
    np.savetxt("A.csv", np.vstack([400 + 2.5 * np.arange(96), scipy.io.loadmat("A.mat")["A"]]), delimiter=",")
    assert run("recover A.csv y.csv --groups 4 -o x.npy") == 0
    assert error_db(np.load("x.npy").T, x) < -35
    printed = capsys.readouterr()
    assert "Set aside in A.csv: row 1" in printed.out
    assert not printed.err


@pytest.mark.usefixtures("brief_reports")
def test_an_id_column_reaches_neither_training_nor_evaluation(x, capsys):
    examples = pd.DataFrame(signals(20, 96).numpy()).add_prefix("c")
    examples.set_axis(pd.Index(np.arange(20) * 37 % 101, name="id")).to_csv("xs.csv")
    for command in ("train --data.signals xs.csv --model.layers 1 --training.steps 1 -o run", "evaluate --model run"):
        assert run(command) == 0
        assert capsys.readouterr().out.count("xs.csv: column id") == 1
    assert ub.load("run").operator.shape[1] == 96


@pytest.mark.parametrize(("dtype", "flags"), [(np.uint8, ""), (np.uint16, "--bits 16")])
def test_a_picture_survives_and_only_new_formats_or_flags_keep_its_shape(dtype, flags, x):
    levels = (x[0].abs() / x[0].abs().max() * np.iinfo(dtype).max).numpy().astype(dtype).reshape(8, 12)
    Image.fromarray(levels).save("in.png")
    np.save("y.npy", scipy.io.loadmat("A.mat")["A"] @ read_array("in.png").ravel().astype(float))
    common = "recover A.mat y.npy --groups 4 --shape 8x12 --truth in.png"
    assert run(f"{common} -o out.png --variance v.npy --support p.h5 {flags}") == 0
    assert np.asarray(Image.open("out.png")).tolist() == levels.tolist()
    assert (np.load("v.npy").shape, read_array("p.h5").shape) == ((96,), (8, 12))
    assert (
        run("recover A.mat y.csv --shape 8x12 --keep_shape -o x.npy --support p.tif --variance v.csv --groups 4") == 0
    )
    assert error_db(np.load("x.npy").reshape(96, 3).T, x) < -35
    assert [read_array(name).shape for name in ("x.npy", "p.tif", "v.csv")] == [(8, 12, 3), (3, 8, 12), (96, 3)]


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_a_reader_that_has_seen_enough_gives_no_traceback(flag, monkeypatch):
    class ClosedPipe:
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr("sys.stdout", ClosedPipe())
    assert main([flag]) == 141


def test_help_and_version_do_not_load_torch():
    script = """
import contextlib, sys
from unfolded_bossamp.cli import COMMANDS, main
for arguments in (["--version"], ["--help"], *([command, "--help"] for command in COMMANDS)):
    with contextlib.suppress(SystemExit):
        main(arguments)
print("torch" in sys.modules, "numpy" in sys.modules)
"""
    lines = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert (lines[0], lines.count("Examples:"), lines[-1]) == (f"unfolded-bossamp {ub.__version__}", 5, "False False")
