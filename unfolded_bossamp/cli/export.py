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
    from ..files.exporting import export
    from ..files.models import load

    import_modules(options["import"])
    check_writable(options.output, [options.model])
    difference = export(load(options.model), options.output, blocks=options.blocks)
    print(f"Wrote {options.output}. It differs from the original by at most {difference:.1e} on 1 and on 7 signals.")
