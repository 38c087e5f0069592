"""`ingest` against loading with nibabel or trx-python and resampling with DIPY."""

import argparse
import sys
import tempfile

import fcscale
from benchmarks.measuring import FCSCALE, PROGRAMS, print_table, typical, verdict

TIMES_FASTER, MOST_GB = 5, 1.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tractogram")
    store, rows, ratios = fcscale.cluster(parser.parse_args().tractogram), [], {}
    for kind in ("tck", "trk", "trx"):
        with tempfile.TemporaryDirectory() as folder:
            file = fcscale.export(store, streamlines=f"{folder}/brain.{kind}")["streamlines"]
            own = typical(5, *FCSCALE, "ingest", file, "-o", f"{folder}/out.zarr", "--force")
            peer = typical(3, sys.executable, PROGRAMS, "load", file)
        ratios[kind] = peer.seconds / own.seconds, own.peak_gb
        figures = own.seconds, own.peak_gb, peer.seconds, float(peer.output), peer.peak_gb
        rows.append([kind.upper(), *(f"{figure:.2f}" for figure in figures)])
    print_table(["", "fcscale, s", "GB", "peer, s", "peer without imports, s", "GB"], rows)
    met = [
        verdict(f"{kind}, times faster", ratio, TIMES_FASTER) for kind, (ratio, _) in ratios.items()
    ]
    met += [verdict(f"{kind}, GB", gb, MOST_GB, at_most=True) for kind, (_, gb) in ratios.items()]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
