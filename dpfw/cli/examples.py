"""The example configs that come with dpfw."""

from pathlib import Path

from dpfw.core.errors import InputError

_PACKAGE = Path(__file__).parents[1]


def copy_examples(folder: Path) -> list[Path]:
    """Write the examples into `folder`. No edited copy is replaced."""
    shipped = _PACKAGE / "examples"
    source = shipped if shipped.is_dir() else _PACKAGE.parent / "configs"  # a wheel, or a checkout
    texts = {folder / path.name: path.read_bytes() for path in sorted(source.glob("*.yaml"))}
    for path, text in texts.items():
        if path.exists() and path.read_bytes() != text:
            raise InputError(f"{path} exists and differs from the example: choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in texts.items():
            path.write_bytes(text)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    return list(texts)
