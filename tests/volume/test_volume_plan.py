import numpy as np
import pytest

from fastel._volume import plan
from fastel._volume.plan import parse_memory


@pytest.mark.parametrize(
    ("text", "size"),
    [("4GB", 4 * 10**9), ("512 MiB", 2**29), ("1.5g", 3 * 2**29), (2e9, 2 * 10**9), (77, 77)],
)
def test_sizes(text, size):
    assert parse_memory(text) == size


@pytest.mark.parametrize("text", ["", "lots", "-1GB", "0", "1.2.3G", "4Gi", "1e999", True, np.nan])
def test_bad_sizes(text):
    with pytest.raises(ValueError, match="memory must be"):
        parse_memory(text)


@pytest.mark.parametrize("halo", [0, 3])
def test_the_budget_that_a_refusal_names_is_enough(halo):
    def cost(n):
        return 5_000_000 + 1_234_567 * n

    with pytest.raises(ValueError, match="too small") as refusal:
        plan.chunk_length(100, halo, 32, cost, 10**6)
    advised = parse_memory(str(refusal.value).split()[-1])
    for budget in (advised, 2 * advised, 3 * advised):
        length = plan.chunk_length(100, halo, 32, cost, budget)
        assert length > 2 * halo
        assert cost(length) <= budget


def test_chunks_do_not_grow_with_the_volume():
    assert len({plan.chunk_length(n, 0, 16, lambda n: n, 10**9) for n in (16, 160, 1600)}) == 1


@pytest.mark.parametrize(("length", "halo"), [(1, 0), (8, 0), (50, 0), (7, 3), (16, 3), (37, 3)])
def test_chunks_cover_what_is_missing_once_with_their_halos(length, halo):
    missing = np.random.default_rng(0).random(37) < 0.4
    covered = np.zeros(37, int)
    unbroken = [chunk.solved for chunk in plan.chunks(np.ones(37, bool), length, halo)]
    for chunk in plan.chunks(missing, length, halo):
        covered[chunk.kept] += 1
        assert len(chunk.solved) <= length
        assert chunk.solved in unbroken
        assert chunk.solved.start <= max(0, chunk.kept.start - halo)
        assert chunk.solved.stop >= min(37, chunk.kept.stop + halo)
    assert covered.max() == 1
    assert covered[missing].all()
