import h5py
import numpy as np

import fastel
from fastel._cli import main


def test_the_command_resumes_a_compressed_scan(scan, chunks_of, solves, tmp_path, capsys):
    case, path = scan(12, noise=0.05), tmp_path / "mon scan é.h5"
    with h5py.File(path, "w") as file:
        frames = (4000 * np.exp(-case.data.swapaxes(0, 1) / 20)).astype(np.uint16)
        file.create_dataset("exchange/data", data=frames, chunks=(1, 12, 24), compression="gzip")
        file["exchange/data_white"] = np.full((2, 12, 24), 4000, np.uint16)
        file["exchange/theta"] = np.degrees(case.angles)

    def command(output, *options):
        fixed = ["--center", "11.5", "--stripes", "0"]
        return main(["reconstruct", str(path), "-o", str(tmp_path / output), *fixed, *options])

    assert command("whole.h5") == 0
    chunks_of(5)
    solves.fail_at = 5
    assert command("parts.tif") != 0
    capsys.readouterr()
    assert command("parts.tif", "--sharpness", "1") != 0
    assert "sharpness was 0.0 and is now 1.0" in capsys.readouterr().err
    assert command("parts.tif", "--preview", str(tmp_path / "look.png")) == 0
    assert solves.slices == list(range(5, 12))
    assert (tmp_path / "look.png").exists()

    whole, parts = (np.array(fastel.open_volume(tmp_path / n)) for n in ("whole.h5", "parts.tif"))
    np.testing.assert_allclose(parts, whole, atol=5e-4)
    assert np.linalg.norm(20 * parts - case.truth) < 0.2 * np.linalg.norm(case.truth)
