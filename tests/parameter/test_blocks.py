"""constrain(..., blocks=), against a parameter of its own for each block."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt
from torchrtr._support import storage

from helpers import checkpoints
from helpers.optimizers import ALL, ALONG_GRADIENTS, every_optimizer
from helpers.problems import F64, ROOT, randn

LAYERS = {
    "gates": (lambda: nn.Linear(3, 9), rt.Stiefel(), "weight"),
    "columns": (lambda: nn.Linear(2, 9), rt.Sphere(dim=0), "weight"),
    "bias": (lambda: nn.Linear(2, 9), rt.Sphere(), "bias"),
    "groups": (lambda: nn.Conv1d(3, 9, 2, groups=3), rt.Stiefel(), "weight"),
    "transposed": (lambda: nn.ConvTranspose1d(6, 9, 2, groups=3), rt.Stiefel(), "weight"),
}


def cost(blocks):
    return sum((each * randn(*each.shape, seed=k)).sum().sin() for k, each in enumerate(blocks))


@pytest.mark.parametrize(
    ("kind", "name"),
    [("gates", name) for name in ALL]
    + [(kind, name) for kind in list(LAYERS)[1:] for name in ("Adam", "RTR")],
)
def test_blocks_move_like_separate_parameters(kind, name):
    make, manifold, key = LAYERS[kind]
    layer = make().double()

    def blocks():
        parts = getattr(layer, key).chunk(3)
        parts = [each.transpose(0, 1) for each in parts] if kind == "transposed" else parts
        return [each.flatten(1) if each.ndim > 2 else each for each in parts]

    separate = [rt.ManifoldParameter(each, manifold) for each in blocks()]
    joined = rt.constrain(layer, key, manifold, blocks=3)
    assert_close(blocks(), [each.data for each in separate])
    ours, theirs = ALL[name]([joined]), ALL[name](separate)
    for _ in range(2):
        ours.step(lambda: cost(blocks()))
        theirs.step(lambda: cost(separate))
    assert_close(blocks(), [each.data for each in separate])


@pytest.mark.parametrize("name", ALONG_GRADIENTS)
@pytest.mark.parametrize("manifold", [rt.Stiefel(), rt.Oblique()], ids=str)
def test_tables_of_one_shape_keep_their_own_blocks(name, manifold):
    counts = 1, 2, 3, 2, 2
    tables = [nn.Embedding(6, 2, sparse=k == 4 and name != "wrapped") for k in range(5)]
    pairs = list(zip(tables, counts, strict=True))
    weights = [rt.constrain(table, "weight", manifold, blocks=count) for table, count in pairs]
    before = [weight.detach().clone() for weight in weights]
    rows = torch.tensor([0, 4, 5])
    ALONG_GRADIENTS[name](weights).step(lambda: cost(table(rows) for table in tables))
    for weight, old, count in zip(weights, before, counts, strict=True):
        assert manifold.contains(weight.view(count, -1, 2))
        assert not torch.equal(weight, old)


def reloaded(module):
    torch.save(module, file := io.BytesIO())
    file.seek(0)
    with torch.serialization.safe_globals([nn.GRUCell]):
        return torch.load(file)


def assigned(module):
    state = module.state_dict()
    module.to_empty(device="meta").load_state_dict(state, assign=True)
    return module


def train(cell, optimizer):
    optimizer.step(lambda: cost(cell.weight_hh.chunk(3)))
    return cell.weight_hh.detach()


@pytest.mark.parametrize(
    "twin",
    [
        copy.deepcopy,
        reloaded,
        assigned,
        lambda cell: cell.bfloat16(),
        lambda _: pickle.loads((ROOT / "tests/fixtures/format-3/blocks.pickle").read_bytes()),
    ],
)
def test_blocks_survive_copies_and_files(twin):
    cell, original = twin(checkpoints.gated()), checkpoints.gated()
    found, expected = (train(each, ALL["Adam"]([each.weight_hh])) for each in (cell, original))
    assert_close(found, expected.to(found))


@every_optimizer
def test_a_checkpoint_resumes_exactly(make):
    cell, twin = checkpoints.gated(), checkpoints.gated()
    train(cell, optimizer := make([cell.weight_hh]))
    twin.load_state_dict(cell.state_dict())
    (resumed := make([twin.weight_hh])).load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert torch.equal(train(twin, resumed), train(cell, optimizer))


def test_a_release_without_blocks_refuses_only_what_has_some(monkeypatch):
    cell = checkpoints.gated()
    plain = rt.ManifoldParameter(torch.ones(2), rt.Sphere())
    monkeypatch.setattr(storage, "FORMAT_VERSION", 2)
    assert pickle.loads(pickle.dumps(plain)).manifold == rt.Sphere()
    with pytest.raises(ValueError, match="Upgrade"):
        pickle.loads(pickle.dumps(cell.weight_hh))


@pytest.mark.parametrize(
    ("layer", "key", "manifold", "blocks", "message"),
    [
        (nn.Linear(2, 6), "weight", rt.Stiefel(), 0, "at least 1"),
        (nn.Linear(2, 6), "weight", rt.Stiefel(), 4, "divides"),
        (nn.Linear(2, 6), "bias", rt.Stiefel(), 3, "2 axes"),
        (nn.Linear(2, 6), "weight", rt.SpecialOrthogonal(), 2, "square"),
        (nn.Linear(2, 6, dtype=F64), "weight", rt.LevelSet(torch.sum), 3, "whole tensor"),
        (nn.ConvTranspose1d(4, 4, 1), "weight", rt.Stiefel(), 2, "blocks=1"),
    ],
)
def test_blocks_that_do_not_fit_are_refused(layer, key, manifold, blocks, message):
    with pytest.raises(ValueError, match=message):
        rt.constrain(layer, key, manifold, blocks=blocks)
    assert type(getattr(layer, key)) is nn.Parameter


def test_blocks_that_still_join_groups_get_the_warning():
    with pytest.warns(UserWarning, match="blocks=4"):
        rt.constrain(nn.Conv1d(4, 8, 1, groups=4), "weight", rt.Stiefel(), blocks=2)
