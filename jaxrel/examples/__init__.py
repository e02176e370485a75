"""Examples shipped with the package.

Each is a folder here with its input files and an `example.toml`, which holds a `summary` and the `commands`
to run, each a list of arguments in which `{out}` stands for the folder that the files were copied to.
"""

import shutil
import tomllib
from dataclasses import dataclass
from pathlib import Path

from jaxrel.files.arguments import argument
from jaxrel.files.errors import InputError
from jaxrel.files.outputs import output_folder

_MANIFEST = "example.toml"


@dataclass(frozen=True)
class Example:
    """Input files, and the commands that run them."""

    summary: str
    files: list[Path]
    commands: list[list[str]]

    def copy_to(self, out: Path) -> None:
        """Copy the files to a folder, unless that would replace a copy which has been edited."""
        for file in self.files:
            copy = out / file.name
            if copy.is_file() and copy.read_bytes() != file.read_bytes():
                cure = f"Give {argument('out')} another folder, or move the file away"
                raise InputError("differs from the example's file, and would be lost", path=copy, cure=cure)
        with output_folder(out) as stage:
            for file in self.files:
                shutil.copyfile(file, stage / file.name)


def examples() -> dict[str, Example]:
    """Every example, by name."""
    found = {}
    for manifest in sorted(Path(__file__).parent.glob(f"*/{_MANIFEST}")):
        content = tomllib.loads(manifest.read_text(encoding="utf-8"))
        files = sorted(p for p in manifest.parent.iterdir() if p.is_file() and p != manifest)
        found[manifest.parent.name] = Example(content["summary"], files, content["commands"])
    return found
