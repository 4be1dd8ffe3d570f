"""Where the reference data lies: `JAXBUNDLE_DATA`, or `../shared/data` beside the checkout."""

import functools
import json
import os
from pathlib import Path
from typing import Any

FOLDER = Path(os.environ.get("JAXBUNDLE_DATA") or Path(__file__).parents[2] / "shared" / "data")
MISSING = "the reference data is absent; set JAXBUNDLE_DATA to its folder"


def available() -> bool:
    return (FOLDER / "luksan_vlcek.json").exists()


@functools.cache
def read_json(name: str) -> Any:
    return json.loads((FOLDER / name).read_text())
