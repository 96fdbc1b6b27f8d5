"""`unfolded-bossamp export`."""

from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from ..files.atomic import check_writable
from .parsing import add_imports, new_parser


def parser() -> ArgumentParser:
    parser = new_parser("export")
    parser.add_argument("model", type=Path, help="A model that train or ub.save wrote.")
    parser.add_argument("output", type=Path, help="The file to write: .onnx or .pt2.")
    parser.add_argument("--blocks", type=int | None, help="For a joint model, its number of blocks.")
    add_imports(parser)
    return parser


def run(options: Namespace) -> None:
    from ..experiments.models import import_modules
    from ..experiments.runs import load_network
    from ..files.exporting import export

    check_writable(options.output, [options.model])
    network = load_network(options.model, import_modules(options["import"]))
    operator = None if hasattr(network.module, "operator") else network.operator
    difference = export(network.module, options.output, blocks=options.blocks, operator=operator)
    print(f"Wrote {options.output}. It differs from the original by at most {difference:.1e} on 1 and on 7 signals.")
