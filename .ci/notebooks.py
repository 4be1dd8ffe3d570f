"""Execute the notebooks, or those named, with this interpreter. Any error fails the run.

It needs jaxbundle installed with the extra `dev`. With `--store` the outputs are saved.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    # With no folders to search, "python3" is this interpreter and not a kernel of the user's.
    specs = KernelSpecManager(kernel_dirs=[])
    with tempfile.TemporaryDirectory() as sockets:
        kernel = AsyncKernelManager(
            kernel_name="python3", kernel_spec_manager=specs, transport="ipc", ip=f"{sockets}/ipc"
        )
        client = NotebookClient(
            notebook, km=kernel, timeout=600, force_raise_errors=True, record_timing=False
        )
        return client.execute(cwd=str(path.parent), cleanup_kc=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--store", action="store_true")
    options = parser.parse_args()
    paths = options.paths or sorted(FOLDER.glob("*.ipynb"))
    if not paths:
        sys.exit(f"no notebooks in {FOLDER}")
    for path in paths:
        start = time.perf_counter()
        notebook = execute(path)
        if options.store:
            nbformat.write(notebook, path)
        print(f"{path.name} passed in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
