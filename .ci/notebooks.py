"""Execute the notebooks, or those named, with this interpreter. Any error fails the run.

It needs jaxbundle installed with the extra `dev`. The files are left as they are.
"""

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
        client = NotebookClient(notebook, km=kernel, timeout=600, force_raise_errors=True)
        return client.execute(cwd=str(path.parent), cleanup_kc=True)


def main() -> None:
    paths = [Path(name) for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb"))
    if not paths:
        sys.exit(f"no notebooks in {FOLDER}")
    for path in paths:
        print(path.name, end=": ", flush=True)
        start = time.perf_counter()
        execute(path)
        print(f"passed in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
