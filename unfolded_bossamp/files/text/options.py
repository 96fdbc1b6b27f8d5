"""What a user can say about a text file."""

from dataclasses import dataclass

NO_DELIMITER = "\x1f"  # Occurs in no text, so each line is one cell.
DELIMITERS = {"tab": "\t", ";": ";", ",": ",", "|": "|", "space": " ", "none": NO_DELIMITER}
_SPELLINGS = DELIMITERS | {"\\t": "\t", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class TextOptions:
    """How to read a table, where the file itself leaves it open.

    Args:
        delimiter: What separates the cells of a text file: one character, or tab, space or none. Detected by default.
        decimal: The decimal mark of a text file, "." or ",". Detected by default.
        header: Whether the first row of a text file names the columns. Detected by default.
        index_column: Whether the first column of a text file names the rows. Detected by default.
        encoding: The encoding of a text file without a byte-order mark, such as cp1251. Detected by default.
    """

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    index_column: bool | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"--delimiter must be one character, or tab, space or none, not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'--decimal must be "." or ",", not {self.decimal!r}.')
        for flag, value in (("--header", self.header), ("--index-column", self.index_column)):
            if not isinstance(value, bool | None):
                raise TypeError(f"{flag} must be true or false, not {value!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"--encoding {self.encoding} is unknown. Use a name such as utf-8 or cp1252.") from None

    @property
    def separator(self) -> str | None:
        """The character that `delimiter` stands for."""
        return None if self.delimiter is None else _SPELLINGS.get(self.delimiter, self.delimiter)
