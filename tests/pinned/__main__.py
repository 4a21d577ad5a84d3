"""Renew pins on purpose: ``PYTHONPATH=tests python -m pinned image NAME...`` or ``... api RELEASE``."""

import argparse
import tempfile
from pathlib import Path

from pinned import api, images

parser = argparse.ArgumentParser(prog="python -m pinned")
kinds = parser.add_subparsers(dest="kind", required=True)
kinds.add_parser("image", help="Store these images anew.").add_argument("names", nargs="+", choices=list(images.PINS))
kinds.add_parser("api", help="Store what a new release adds to the API.").add_argument("release")
arguments = parser.parse_args()

if arguments.kind == "api":
    if arguments.release in api.stored():
        parser.error(f"{arguments.release} is released, so its API cannot change")
    api.store(arguments.release, Path(__file__).parents[2])
else:
    for name in arguments.names:
        with tempfile.TemporaryDirectory() as folder:
            values, facts = images.computed(name, Path(folder))
        before = images.stored(name)[0] if (images.FOLDER / f"{name}.npy").exists() else None
        is_comparable = before is not None and before.shape == values.shape
        print(f"{name}: moved by {images.distance(values, before):.1e}" if is_comparable else f"{name}: new")
        images.store(name, values, facts)
