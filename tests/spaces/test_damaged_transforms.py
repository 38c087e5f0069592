"""Feed damaged transforms to the readers, under a cap on memory and on time for each.

    PYTHONPATH=tests python tests/spaces/test_damaged_transforms.py ROUNDS [SEED]

A file must be read or refused. Anything else ends the run, and the file is kept.
"""

import gzip
import os
import resource
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import registrations as known
from fuzzing import MEMORY_BYTES, SECONDS, damage

import fcscale
from fcscale.spaces.coverage import CountingMover


def samples(top):
    """Each file to damage, with the transform and the options that read it."""
    record, positions = known.affine_record(), known.pull(known.centres(known.GRID))
    vectors, images = known.lps_vectors(), known.images(top, known.grid(), known.GRID)
    euler = "Euler3DTransform_float_3_3", np.arange(6) / 9, np.ones(4)
    qwarp = known.image(top / "q.nii", vectors[:, :, :, None], known.GRID, 0, (4, b"x_delta"))
    flirt = known.text(top / "flirt.mat", known.rows(known.PUSH))
    plain = [
        known.itk_text(top / "a.tfm", known.composite_records()[0], record, euler),
        known.itk_matlab(top / "a.mat", record, "<f4"),
        known.itk_hdf5(top / "a.h5", record),
        known.itk_hdf5(top / "b.h5", *known.composite_records()),
        known.ants_field(top / "a.nii.gz"),
        known.ants_field(top / "a.nii"),
        known.lta(top / "a.lta", 0, known.PUSH),
        known.xfm(top / "a.xfm"),
        known.afni_matrix(top / "a.1D"),
        known.mif(top / "a.mif", positions),
        qwarp,
    ]
    with_images = [flirt, known.image(top / "fnirt.nii", vectors, known.GRID, 2006)]
    return [
        *((file, file, {}) for file in plain),
        *((file, file, images) for file in with_images),
        *((images["moving"], file, images) for file in (flirt, qwarp)),
    ]


def use(file, options):
    chain = known.read(file, **options)
    for direction in (chain, chain.inverse()):
        CountingMover(direction).move(known.POINTS)


def main(rounds, seed=0, folder=None):
    rng, cases = np.random.default_rng(seed), samples(Path(folder or tempfile.mkdtemp("-fuzz")))
    for _, file, options in cases:  # compiles the kernels before the clock starts
        use(file, options)
    warnings.simplefilter("error", RuntimeWarning)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + MEMORY_BYTES,) * 2)
    for number in range(int(rounds)):
        part, file, options = cases[number % len(cases)]
        whole = part.read_bytes()
        inner = whole.startswith(b"\x1f\x8b") and rng.random() < 0.8
        part.write_bytes(
            gzip.compress(damage(gzip.decompress(whole), rng), 1) if inner else damage(whole, rng)
        )
        print(part, flush=True)
        signal.alarm(SECONDS)
        try:
            use(file, options)
        except fcscale.InputError as error:
            assert str(error).isprintable(), str(error)
        part.write_bytes(whole)


def test_a_damaged_transform_is_read_or_refused(tmp_path):
    command = [sys.executable, __file__, "300", "0", tmp_path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, env=environment)
    assert result.returncode == 0, result.stdout[-200:] + result.stderr[-3000:]


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), *sys.argv[3:])
