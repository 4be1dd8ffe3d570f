"""Print the tables of the manual: all of them, or those named."""

import argparse

import jax

from . import (
    batches,
    black_boxes,
    composed,
    constant_modulus,
    constrained,
    constrained_derivatives,
    control,
    costs,
    decomposition,
    duals,
    everyday,
    hard_starts,
    interior,
    large,
    latency,
    layers,
    many,
    methods,
    planted,
    programs,
    scalable,
    standard,
    training,
    vectorized,
)

SECTIONS = {
    "headline": batches.headline,
    "batches": batches.table,
    "vectorized": vectorized.table,
    "planted": planted.table,
    "hard_starts": hard_starts.table,
    "standard": standard.table,
    "scalable": scalable.table,
    "black_boxes": black_boxes.table,
    "everyday": everyday.table,
    "newton": everyday.newton,
    "programs": programs.table,
    "collection": programs.collection,
    "control": control.table,
    "layers": layers.training,
    "waits": layers.waits,
    "peers": programs.batch,
    "raw": interior.raw,
    "slopes": interior.slopes,
    "tall_and_wide": interior.tall_and_wide,
    "further": everyday.further,
    "crossing": many.crossing,
    "images": large.images,
    "spectra": large.spectra,
    "sparse": large.sparse,
    "penalties": large.penalties,
    "lassos": many.lassos,
    "composed": composed.table,
    "duals": duals.table,
    "decomposition": decomposition.table,
    "constrained": constrained.table,
    "constrained_derivatives": constrained_derivatives.table,
    "training": training.table,
    "latency": latency.table,
    "costs": costs.table,
    "methods": methods.table,
    "constant_modulus": constant_modulus.table,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    for name in names:
        print(f"## {name}\n\n{SECTIONS[name]()}\n", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
