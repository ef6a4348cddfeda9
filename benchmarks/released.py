"""An earlier release as a contender, unpacked apart and imported under another name."""

import functools
import importlib.util
import io
import subprocess
import sys
import tarfile
from pathlib import Path

COMMIT = "d5350e7"
NAME = "0.1.0"
ROOT = Path(__file__).parents[1]


@functools.cache
def package():
    folder = ROOT / "build" / f"torchrtr-{COMMIT}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", COMMIT, "torchrtr"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    spec = importlib.util.spec_from_file_location("released", folder / "torchrtr/__init__.py")
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def twin(manifold):
    return getattr(package(), type(manifold).__name__)()
