"""Sound in every format, through soundfile. Full scale is 1."""

import io
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .atomic import whole_file
from .errors import Unreadable, require_room
from .notes import caution, counted, tell_aside
from .sources import StrPath
from .variables import Request, Variables, loaded

# By suffix, libsndfile's names for the formats that have it. The first is written, unless the input had another.
SOUND_FORMATS = {
    ".wav": ("WAV", "WAVEX", "RF64", "NIST"),
    ".flac": ("FLAC",),
    **dict.fromkeys((".aiff", ".aif", ".aifc"), ("AIFF",)),
    **dict.fromkeys((".ogg", ".oga", ".opus"), ("OGG",)),
    ".mp3": ("MP3",),
    **dict.fromkeys((".au", ".snd"), ("AU",)),
    ".caf": ("CAF",),
    ".w64": ("W64",),
    ".rf64": ("RF64",),
    **dict.fromkeys((".sph", ".nist"), ("NIST",)),
    ".voc": ("VOC",),
}
_SUBTYPES_OF_BITS = {8: ("PCM_U8", "PCM_S8"), 16: ("PCM_16",), 24: ("PCM_24",), 32: ("FLOAT",)}
_COMPANDED = ("ULAW", "ALAW")
_COMPANDED_STEP = 2.0**-5  # Near full scale.
_FLOATS = ("FLOAT", "DOUBLE")
_BLOCK_FRAMES = 2**16  # A stream does not state its length, and the Vorbis encoder crashes on a long write.
_BYTES_PER_SAMPLE = 16  # A float64 in its block, and another in the whole.
# In libsndfile's log, a chunk of samples that is shorter than it says.
_SHORT_CHUNK = re.compile(r"^ *(?:data|SSND|Data Size|riff) *: (?P<stated>\d+) \(should be (?P<held>\d+)\)", re.M)
_HEADER_BYTES = 512
_STREAMED_SIZE = 0x7F000000  # A program that writes to a pipe states a size of about 2 or 4 GB.


class SoundFormat(NamedTuple):
    """In libsndfile's names."""

    rate: int
    container: str
    subtype: str

    @property
    def step(self) -> float:
        """Between the two highest levels, as a share of full scale. It is 0 for floats and lossy codecs."""
        if self.subtype in _COMPANDED:
            return _COMPANDED_STEP
        whole = re.fullmatch(r"(?:PCM|ALAC)_[SU]?(?P<bits>\d+)", self.subtype)
        return 2.0 ** (1 - int(whole["bits"])) if whole else 0.0

    @property
    def holds_floats(self) -> bool:
        """Otherwise nothing beyond full scale can be stored."""
        return self.subtype in _FLOATS


def is_sound(path: StrPath) -> bool:
    return Path(path).suffix.lower() in SOUND_FORMATS


def sound_variables(path: Path, request: Request) -> Variables:
    """The samples, with a column for each channel."""
    import soundfile

    class Stream(soundfile.SoundFile):
        def seekable(self) -> bool:  # Or it seeks after each block, which fails where the length is unknown.
            return False

    with path.open("rb") as stored:
        try:
            file = Stream(_with_open_length(stored))
        except soundfile.LibsndfileError as error:
            raise ValueError(error.error_string.rstrip(".")) from None
        with file:
            _check_whole(file.extra_info)
            samples = _read_samples(path, file)
            form = SoundFormat(file.samplerate, file.format, file.subtype)
    if not len(samples):
        raise Unreadable(f"{path} holds no samples.")
    origin = f"sampled at {form.rate} Hz, with full scale as 1"
    return {"": loaded(samples, origin=origin, all_data=True, form=lambda: form)}


def format_to_write(path: StrPath, source: SoundFormat, bits: int | None) -> SoundFormat:
    """As near to the `source` as the suffix and the depth in `bits` allow."""
    import soundfile

    suffix = Path(path).suffix.lower()
    containers = SOUND_FORMATS[suffix]
    container = source.container if source.container in containers else containers[0]
    if container not in soundfile.available_formats():
        raise ValueError(f"Cannot write {path}: this libsndfile lacks the format {container}. Use .wav.")

    if bits is not None:
        subtypes = _SUBTYPES_OF_BITS[bits]
    elif suffix == ".opus":
        subtypes = ("OPUS",)
    elif container == source.container:
        subtypes = (source.subtype, soundfile.default_subtype(container))
    else:
        subtypes = (*_lossless_subtypes(source), soundfile.default_subtype(container))
    for subtype in subtypes:
        if soundfile.check_format(container, subtype):
            return SoundFormat(source.rate, container, subtype)
    raise ValueError(f"Cannot write {path}: a {suffix} file has no depth of {bits} bits. Leave out --bits.")


def write_sound(path: StrPath, samples: np.ndarray, form: SoundFormat) -> None:
    """From (length,) or (length, channels)."""
    import soundfile

    samples = samples.reshape(len(samples), -1)
    if not form.holds_floats:
        if beyond := int((abs(samples) > 1).sum()):
            caution(f"{path} is clipped at {counted(beyond, 'sample')}. A .wav with --bits 32 keeps them, as floats.")
        samples = np.nan_to_num(samples).clip(-1, 1)
        if not form.step:
            tell_aside(f"{path} is compressed with loss, which changes every sample. A .flac or a .wav is not.")
    with whole_file(path) as temporary:
        try:
            with soundfile.SoundFile(
                temporary, "w", form.rate, samples.shape[1], form.subtype, format=form.container
            ) as file:
                for start in range(0, len(samples), _BLOCK_FRAMES):
                    file.write(samples[start : start + _BLOCK_FRAMES])
        except soundfile.LibsndfileError as error:
            raise ValueError(f"Cannot write {path}: {error.error_string} A .wav takes any rate and depth.") from None


def _lossless_subtypes(source: SoundFormat) -> tuple[str, ...]:
    """Those that hold the source's samples in another container, best first."""
    if source.subtype in _SUBTYPES_OF_BITS[8]:
        return _SUBTYPES_OF_BITS[8]
    if source.holds_floats or source.subtype in ("PCM_24", "PCM_32", "ALAC_20", "ALAC_24", "ALAC_32"):
        return source.subtype, "PCM_24"
    return ("PCM_16",)


def _with_open_length(file: IO[bytes]) -> IO[bytes]:
    """Some programs stream a WAV file with a length of zero, which libsndfile would believe."""
    start = file.read(_HEADER_BYTES)
    header, no_samples, rest = start.partition(b"data\0\0\0\0")
    if header.startswith(b"RIFF") and no_samples and b"data" not in header:
        return io.BytesIO(header + b"data\xff\xff\xff\xff" + rest + file.read())
    file.seek(0)
    return file


def _check_whole(log: str) -> None:
    """libsndfile reads a truncated file as far as it goes."""
    short = _SHORT_CHUNK.search(log)
    if short and int(short["held"]) < int(short["stated"]) < _STREAMED_SIZE:
        raise ValueError("it ends early")


def _read_samples(path: Path, file: Any) -> np.ndarray:
    blocks = [file.read(_BLOCK_FRAMES)]
    while len(blocks[-1]):
        require_room(path, (len(blocks), blocks[0].size), _BYTES_PER_SAMPLE)
        blocks.append(file.read(_BLOCK_FRAMES))
    return np.concatenate(blocks)
