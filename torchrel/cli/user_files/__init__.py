"""Problem files that `import` cannot name, such as `my-beam.py`, as modules of this package.

A module's name holds the file's path, so a worker process that unpickles a function finds it too.
"""

import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any


def module_name(path: Path) -> str:
    return f"{__name__}.at_{os.fsencode(path.absolute()).hex()}"


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, code = name.partition(".at_")
        if package != __name__:
            return None
        file = Path(os.fsdecode(bytes.fromhex(code)))
        sys.path.append(str(file.parent))  # for the modules that it imports
        return importlib.util.spec_from_file_location(name, file)


sys.meta_path.append(_Finder)
