"""The studies that come with fastq: whatever is in the folder `bundled`."""

from pathlib import Path

from fastq.errors import ParameterError


def bundled_studies() -> dict[str, Path]:
    """By name, in alphabetical order."""
    return dict(sorted((path.stem, path) for path in (Path(__file__).parent / "bundled").glob("*.toml")))


def locate(study: str) -> Path:
    """The file that a user means: their own if it exists, or else a bundled one."""
    bundled = bundled_studies()
    try:
        if Path(study).is_file():
            return Path(study)
    except OSError as problem:
        raise ParameterError(f"{study} cannot be read: {problem.strerror}.") from None
    if study in bundled:
        return bundled[study]
    from fastq.language.kinds import suggestion

    near = suggestion(study, [*bundled, *(path.name for path in Path().glob("*.toml"))])
    raise ParameterError(f"{study!r} is neither a file nor a bundled study.{near} `fastq studies` lists those.")
