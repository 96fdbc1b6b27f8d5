"""What users' programs and files rely on. A line of public_api.txt may be extended, and a fixture never changes."""

import argparse
import importlib
import inspect
import shutil
from pathlib import Path

import safetensors.torch
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from unfolded_bossamp.cli import COMMANDS, main

FIXTURES = Path(__file__).parent / "fixtures"
FORMAT_1, FORMAT_2 = FIXTURES / "format1", FIXTURES / "format2"

# What the folders offer each other. The reference does not name these, so they are not promised.
INTERNAL = {
    *("extra_repr", "add_value", "stored_value", "active_value", "describe_value", "parameters_at", "check_broadcast"),
    *("per_problem_names", "entry_moments", "tuning_step", "first_messages", "pass_messages", "reset_kernel"),
    *("remembered", "sign_probes", "at_precision", "held_tensors", "first_layer", "layer_sequence", "diagonal_gram"),
    *("learn_values", "arguments", "entering", "preparation_key", "workspace", "answer", "after"),
    *("scaled", "learn", "view", "read", "take", "rehearse", "measure_unit", "typical", "check_values", "gain"),
    *("power_of", "measurements", "following", "solve_quietly", "current", "shared_parts", "update", "estimate"),
    *("neighbors", "denoise_given", "train_on", "solution", "keep_runner_up", "rough_column_energy", "axes"),
    *("runner_up", "iterate", "recipe", "posed", "own_noise", "check_operator", "checks_values", "instrument"),
    *("problem_axes", "remedy", "build_denoiser", "given_structure", "as_mixture", "symbol_shares", "needs_noise"),
    *("agrees_with_y", "mended", "window", "can_predict", "first_prior"),
}


def signature(function):
    found = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def public_objects():
    for module in (ub, ub.stages, ub.operators, ub.baselines, ub.metrics, ub.theory):
        for name in (*module.__all__, *["Regressor"] * (module is ub)):
            if not inspect.ismodule(member := getattr(module, name)):
                yield f"{module.__name__.replace('unfolded_bossamp', 'ub')}.{name}", member


def flags():
    for command in COMMANDS:
        for action in importlib.import_module(f"unfolded_bossamp.cli.{command}").parser()._actions:
            if action.dest not in ("help", "print_config", "print_shtab") and action.default != argparse.SUPPRESS:
                yield command, (action.option_strings or [action.dest])[0], action.default


def public_api():
    for name, member in public_objects():
        if member in (ub.Status, ub.ConvergenceWarning):
            yield name + "".join(
                f" {status.name}={status.value}" for status in getattr(member, "__members__", {}).values()
            )
            continue
        yield name + ("" if member in (ub.Layer, ub.State, ub.Problem, ub.Prepared) else signature(member))
        owners = [cls for cls in getattr(member, "__mro__", ()) if cls.__module__.startswith("unfolded_bossamp")]
        for attribute in sorted({key for cls in owners for key in vars(cls) if not key.startswith("_")} - INTERNAL):
            value = getattr(member, attribute)
            if inspect.isroutine(value) or isinstance(value, property):
                yield f"{name}.{attribute}{signature(value) if callable(value) else ''}"
    yield from (f"{command} {flag} = {default!r}" for command, flag, default in flags())


def test_public_signatures_flags_and_config_keys_are_as_pinned():
    assert list(public_api()) == (FIXTURES / "public_api.txt").read_text().splitlines()


def test_the_reference_names_everything_public():
    docs = Path(__file__).parents[1] / "docs"
    reference = (docs / "reference.md").read_text()
    commands = "".join(page.read_text() for page in docs.glob("*commands.md"))
    assert [name for name, _ in public_objects() if f"`{name.rpartition('.')[2]}" not in reference] == []
    assert [flag for _, flag, _ in flags() if f"{flag.lstrip('-')}`" not in commands] == []


def test_models_of_format_1_give_their_results():
    stored = safetensors.torch.load_file(FORMAT_1 / "expected.safetensors")
    for name in ("plain", "rich", "lista"):
        assert_close(ub.load(FORMAT_1 / f"{name}.safetensors")(stored["y"]), stored[name], atol=1e-9, rtol=0)


def test_models_of_format_2_give_their_results():
    stored = safetensors.torch.load_file(FORMAT_2 / "expected.safetensors")
    for name in ("context", "annealed", "sbl"):
        assert_close(ub.load(FORMAT_2 / f"{name}.safetensors")(stored["y"]), stored[name], atol=1e-8, rtol=0)


def test_a_checkpoint_of_format_1_resumes_to_its_model(tmp_path):
    stored = safetensors.torch.load_file(FORMAT_1 / "expected.safetensors")
    shutil.copy(FORMAT_1 / "checkpoint.ckpt", tmp_path)
    net = ub.BOSSAMP(stored["A"], ub.SparseGaussian(0.05), ub.Groups(size=2)).unfold(2)
    x, y = stored["x"].flatten(0, 1), stored["y"].flatten(0, 1)
    ub.fit(net, x, measurements=y, steps=8, validate_every=4, batch_size=4, output=tmp_path, resume=True)
    assert_close(net(stored["y"]), stored["plain"], atol=1e-7, rtol=0)


def test_a_run_folder_of_format_1_is_evaluated(tmp_path):
    assert main(["evaluate", "--model", str(FORMAT_1 / "run"), "--output", str(tmp_path)]) == 0
    assert "learned" in (tmp_path / "results.csv").read_text()


def test_a_state_dict_of_format_1_loads_into_a_model_that_holds_the_solver():
    stored = safetensors.torch.load_file(FORMAT_1 / "expected.safetensors")
    old = safetensors.torch.load_file(FORMAT_1 / "plain.safetensors")
    assert "layers.0.prior.raw_density.shift" in old
    net = ub.BOSSAMP(0 * stored["A"], ub.SparseGaussian(0.5), ub.Groups(size=2)).unfold(2)
    torch.nn.Sequential(net).load_state_dict({f"0.{name}": tensor for name, tensor in old.items()})
    assert_close(net(stored["y"]), stored["plain"], atol=1e-9, rtol=0)


def test_pickles_of_format_3_open_although_their_classes_have_moved():
    stored = torch.load(FIXTURES / "format3" / "pickled.pt", weights_only=False)
    y = stored["y"]
    assert_close({name: stored["solvers"][name](y) for name in stored["expected"]}, stored["expected"])
    assert isinstance(stored["solvers"]["module"].prior.module, torch.nn.CosineSimilarity)
    solver, prepared, expected = stored["ep"]
    assert_close(solver(y, prepared), expected)
    assert (stored["result"].support_trusted, stored["result"].solver(y).shape) == (None, (2, 12))
