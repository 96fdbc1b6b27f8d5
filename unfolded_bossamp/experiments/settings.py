"""What `train` can be told. The defaults make the mismatch problem."""

import warnings
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from ..utilities.arguments import check_choices

# The name under which model.start takes the picture network that ships with the package.
SHIPPED_START = "picture"

LEARNED_IN_LAYERS = ("damping", "prior", "noise", "structure", "stage")
LEARNED_MATRICES = ("operator", "basis")

_SYNTHETIC = ("n", "group_size", "density", "exact_count", "blocks")
_INSTRUMENTS = ("quantized", "clipped", "missing", "outliers")
_OF_SPARSE_PRIORS = ("density", "variance", "per_entry", "groups", "neighborhood", "basis")
_NOT_OF_CONVOLUTIONAL = (*_OF_SPARSE_PRIORS, "channels", "context_steps", "joint", "decorrelate", "schedule")
_OF_ONE_OPERATOR = ("operator", "rows", "block", "new_matrices")


@dataclass
class Data:
    """The signals, and how they are measured.

    Args:
        signals: A file of signals, a folder of pictures, or one of mismatch, synthetic, digits, ecg, access,
            photographs and mosaics.
        measurements: A file of recorded measurements: one for each signal, or alone. Without it they are simulated.
        operator: A file with the matrix, or with a stack (count, M, N) of one for each signal. Without it the matrix
            is Gaussian, with unit columns.
        rows: The Gaussian matrix's number of measurements; by default the named problem's, or half the signal's length.
        new_matrices: Draw a new Gaussian matrix for each batch, for a model that serves any such matrix.
        operators: Draw an operator for each batch from this list. An entry has a kind (gaussian, blocks, frequencies,
            pixels, blur or identity), and may have a share, a rate and an snr_db; the last two may be ranges.
        snr_db: The simulated signal-to-noise ratio, inf for no noise, or a range [low, high]; by default the named
            problem's, or 30.
        shape: An image's sides, such as [28, 28]. From a folder of pictures, random patches of this shape are cut:
            gray ones, or with [H, W, 3] in color.
        block: A block's side, or its two sides. The matrix then measures each block of the image on its own.
        quantized: The instrument tells only between which of these thresholds a value lies.
        clipped: The instrument saturates at these limits, [low, high].
        missing: The instrument drops this share. With any instrument, recorded measurements may have gaps.
        outliers: The instrument spoils this share.
        layout: Whether a file's signals are its rows or its columns; by default as the operator shows, or rows.
        test_share: The share of a file's signals that is kept for evaluate, up to 2,000.
        examples: Train on the signals. With false they are measured once and hidden, and only evaluate sees them.
        n: Synthetic signals: their length.
        group_size: Synthetic signals: the size of their groups.
        density: Synthetic signals: the share of groups that are active.
        exact_count: Synthetic signals: always that many active groups, instead of each one by chance.
        blocks: Synthetic signals: how many share each support; by default they are single vectors.
        seed: Decides the Gaussian matrix and the split of the signals; by default --seed does. With it, runs of
            several seeds have one problem.
    """

    signals: str = "mismatch"
    measurements: str | None = None
    operator: str | None = None
    rows: int | None = None
    new_matrices: bool = False
    operators: list[dict[str, Any]] | None = None
    snr_db: float | list[float] | None = None
    shape: list[int] | None = None
    block: list[int] | None = None
    quantized: list[float] | None = None
    clipped: list[float] | None = None
    missing: float | None = None
    outliers: float | None = None
    layout: Literal["rows", "columns"] | None = None
    test_share: float = 0.2
    examples: bool = True
    n: int = 1000
    group_size: int = 5
    density: float = 0.16
    exact_count: bool = True
    blocks: int | None = None
    seed: int | None = None

    @property
    def has_signals(self) -> bool:
        """Recorded measurements cannot be those of the default problem, so with it they stand alone."""
        return self.measurements is None or self.signals != Data.signals

    @property
    def describes_operator(self) -> bool:
        return bool(changed_fields(self, (*_OF_ONE_OPERATOR, "operators")))

    def check(self) -> None:
        """Refuse settings that would be passed over."""
        self._check_operator()
        instruments = changed_fields(self, _INSTRUMENTS)
        if len(instruments) > 1:
            raise ValueError(f"There is one instrument. Give data.{instruments[0]} or data.{instruments[1]}, not both.")
        if self.clipped is not None and len(self.clipped) != 2:
            raise ValueError(f"data.clipped takes two limits, [low, high], not {self.clipped}.")
        synthetic = changed_fields(self, _SYNTHETIC)
        if synthetic and self.signals not in ("synthetic", "mismatch"):
            raise ValueError(f"data.{synthetic[0]} describes synthetic signals, not {self.signals}. Leave it out.")

    def _check_operator(self) -> None:
        if self.operator is not None and (self.rows is not None or self.new_matrices):
            raise ValueError("rows and new_matrices describe a Gaussian matrix. Leave them out, or the operator.")
        if self.new_matrices and not self.examples:
            raise ValueError("Without examples the measurements are taken once, by one matrix. Leave out new_matrices.")
        if self.new_matrices and self.block:
            raise ValueError("Blocks are measured by one matrix. Leave out new_matrices, or block.")
        if self.operators is None:
            return
        if not self.operators:
            raise ValueError("data.operators is empty. Give it an entry such as {kind: gaussian}, or leave it out.")
        if others := changed_fields(self, (*_OF_ONE_OPERATOR, "measurements", "examples")):
            raise ValueError(
                f"data.operators draws a new operator for each batch, and simulates its measurements. "
                f"Leave out data.{others[0]}, or data.operators."
            )


@dataclass
class Model:
    """The network.

    Args:
        kind: The unfolded solver, or one of the field's networks.
        class_path: A module of your own in its place, such as mine.Net. Its constructor gets the matrix if it has an
            argument A, the operator if it has one of that name, and likewise layers.
        init_args: Further arguments of its constructor, as --model.init_args.width 64.
        start: A network to go on from: picture, which ships with the package, a model file or a run's folder. It keeps
            its depth and what it learns, unless layers and learn are given.
        layers: The depth. The layers of a start are spread evenly over it.
        learn: What is learned: in each layer damping, prior, noise, structure and stage, and for all of them the
            operator and the basis.
        tied: All layers share one set of learned values.
        prior: The distribution of the nonzeros, of which powers is a mixture without means, for the covariance stage;
            a context, learned from the data or the shipped one of pictures; or an untrained convolutional network.
        context_steps: How long a context learns from the signals before the network does; by default as in Context.fit.
        density: The Gaussian prior's start. Without it, the prior is the named problem's, or fitted.
        variance: The Gaussian prior's start, together with density.
        per_entry: Fit, and learn, the prior's parameters for each entry.
        groups: A group size, or a file of labels; by default the named problem's.
        neighborhood: The side of a learned kernel that takes the place of groups.
        channels: Hidden features beside that kernel.
        joint: Each signal is several blocks with one support; the named problems know this themselves.
        decorrelate: Solve on the principal axes of the blocks.
        basis: Where the signals are sparse: dct, a wavelet's name, or a file with a synthesis matrix.
        linear: The linear stage's name, such as amp or vamp; by default chosen from the matrix.
        schedule: Whether a group update serves the next iteration or this one.
        damping: The share of the old value that is kept, before training; by default 0, 0.2 with a context, and the
            stage's usual one with powers.
        noise_variance: Where the stage or the instrument needs it; by default the training data's, or tuned.
        tune: What each problem estimates for itself, out of prior and noise.
        activation_checkpointing: Train a deep network in less memory.
    """

    kind: Literal["bossamp", "lista", "alista", "lamp", "block_lista"] = "bossamp"
    class_path: str | None = None
    init_args: dict[str, Any] = field(default_factory=dict)
    start: str | None = None
    layers: int = 8
    learn: list[str] = field(default_factory=lambda: ["damping", "prior"])
    tied: bool = False
    prior: Literal["gaussian", "mixture", "powers", "nonnegative", "binary", "context", "picture", "convolutional"] = (
        "gaussian"
    )
    context_steps: int | None = None
    density: float | None = None
    variance: float | None = None
    per_entry: bool = False
    groups: int | str | None = None
    neighborhood: int | None = None
    channels: int = 0
    joint: bool = False
    decorrelate: bool = False
    basis: str | None = None
    linear: str | None = None
    schedule: Literal["paper", "immediate"] = "paper"
    damping: float | None = None
    noise_variance: float | None = None
    tune: list[str] = field(default_factory=list)
    activation_checkpointing: bool = False

    @property
    def is_solver(self) -> bool:
        """Otherwise the solver's keys describe only the fixed solver that the network is set against."""
        return self.kind == "bossamp" and self.class_path is None

    @property
    def name(self) -> str:
        return self.class_path or self.kind

    @property
    def has_context(self) -> bool:
        return self.prior in ("context", "picture")

    @property
    def is_sparse(self) -> bool:
        """Whether the denoiser is the paper's: a prior for each entry, and a structure."""
        return not self.has_context and self.prior != "convolutional"

    @property
    def learned_in_layers(self) -> list[str]:
        return [name for name in self.learn if name in LEARNED_IN_LAYERS]

    def check(self) -> None:
        """Refuse settings that would be passed over."""
        check_choices(self.learn, "learn", (*LEARNED_IN_LAYERS, *LEARNED_MATRICES))
        if self.class_path is not None and self.kind != "bossamp":
            raise ValueError("Give model.kind or model.class_path, not both.")
        if self.init_args and self.class_path is None and self.kind in ("bossamp", "block_lista"):
            raise ValueError("model.init_args go to the constructor of model.class_path. Give that, or leave them out.")
        if not self.is_solver:
            self._check_other_network()
        unused = []
        if self.has_context:
            unused = [name for name in _OF_SPARSE_PRIORS if getattr(self, name)]
        elif self.prior == "convolutional":
            unused = changed_fields(self, _NOT_OF_CONVOLUTIONAL)
        if unused:
            raise ValueError(f"The {self.prior} prior is the whole prior. Leave out model.{unused[0]}.")
        if self.context_steps is not None and self.prior != "context":
            warnings.warn("model.context_steps is not used, since model.prior is not context.", stacklevel=2)
        if self.channels and self.neighborhood is None:
            warnings.warn("model.channels is not used without model.neighborhood.", stacklevel=2)

    def _check_other_network(self) -> None:
        if self.start is not None:
            raise ValueError(f"model.start goes on from an unfolded solver. Leave it out, or {self.name}.")
        if set(self.learn) & set(LEARNED_MATRICES):
            raise ValueError(f"{self.name} learns neither the operator nor a basis. Take them out of model.learn.")
        if self.basis or not self.is_sparse:
            raise ValueError(f"{self.name} takes neither a basis nor a learned prior.")
        for name in changed_fields(self, ("learn", "tied", "activation_checkpointing")):
            warnings.warn(f"model.{name} is not used by {self.name}.", stacklevel=2)


@dataclass
class Optimization:
    """The training itself.

    Args:
        steps: How many batches to train on.
        batch_size: Problems in a batch, for each process.
        learning_rate: The largest learning rate. That of a matrix is relative to the size of its entries.
        network_learning_rate: The largest for the weights of a convolutional prior; by default 1e-4, for fine-tuning.
        optimizer: soap trains a network from scratch in fewer steps.
        loss: The logarithm of the squared error; of the absolute one, which rough textures sway less; the first for
            every layer; or the cross-entropy of the support, or of the symbols.
        validate_every: Steps between validations and checkpoints; by default a twentieth of steps, and at least 25.
    """

    steps: int = 500
    batch_size: int = 32
    learning_rate: float = 0.02
    network_learning_rate: float | None = None
    optimizer: Literal["adam", "soap"] = "adam"
    loss: Literal["squared", "absolute", "layers", "support", "symbols"] = "squared"
    validate_every: int | None = None


@dataclass
class Settings:
    data: Data = field(default_factory=Data)
    model: Model = field(default_factory=Model)
    training: Optimization = field(default_factory=Optimization)
    seed: int = 0
    text: dict[str, Any] = field(default_factory=dict)  # The fields of TextOptions.

    @staticmethod
    def from_dict(values: dict[str, Any]) -> "Settings":
        return Settings(
            Data(**values["data"]),
            Model(**values["model"]),
            Optimization(**values["training"]),
            values["seed"],
            values["text"],
        )

    @property
    def data_seed(self) -> int:
        return self.seed if self.data.seed is None else self.data.seed

    def with_data(self, **changes: Any) -> "Settings":
        return replace(self, data=replace(self.data, **changes))

    def with_model(self, **changes: Any) -> "Settings":
        return replace(self, model=replace(self.model, **changes))

    def resumed(self, asked: "Settings", given: Collection[str]) -> "Settings":
        """Those of a run that goes on. Of the keys that were `given` again, only the steps may differ."""
        asked_values = asked.by_key()
        for key, value in self.by_key().items():
            if key in given and key != "training.steps" and asked_values[key] != value:
                raise ValueError(
                    f"The run was started with other settings: {key} was {value}. "
                    "Resume with --resume and --output alone, or with more --training.steps."
                )
        if "training.steps" not in given:
            return self
        return replace(self, training=replace(self.training, steps=asked.training.steps))

    def by_key(self) -> dict[str, Any]:
        values = {"seed": self.seed, **self.text}
        for part in ("data", "model", "training"):
            for name, value in asdict(getattr(self, part)).items():
                values[f"{part}.{name}"] = value
        return values


def changed_fields(part: Any, names: Iterable[str]) -> list[str]:
    """Those of the named fields that are not at their default."""
    default = type(part)()
    return [name for name in names if getattr(part, name) != getattr(default, name)]
