"""The examples, in a small size, against what is known of their answers."""

import itertools
import math
import re
import runpy
import sys
import time

import pytest
import torch

from helpers.problems import DATA, ROOT, needs_data, scalars

pytestmark = pytest.mark.slow


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Runs an example, and gives its variables and the numbers that it printed as `name: value`."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        printed = re.findall(r"^(.+): (-?\d[-+.\de]*)$", capsys.readouterr().out, re.MULTILINE)
        return variables | {label: float(number) for label, number in printed}

    return run


def test_every_example_has_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert [p.name for p in (ROOT / "examples").glob("*.py") if f'"{p.stem}' not in tests] == []


def test_max_cut_relaxation_of_the_petersen_graph(run, tmp_path):
    edges = [
        pair for i in range(5) for pair in ((i, (i + 1) % 5), (i, i + 5), (i + 5, (i + 2) % 5 + 5))
    ]
    (tmp_path / "g.txt").write_text("10 15\n" + "".join(f"{i + 1} {j + 1} 1\n" for i, j in edges))
    found = run("max_cut_relaxation", "g.txt")
    assert (found["relaxation"], found["result"].status) == (12.5, "second_order")


@needs_data
def test_max_cut_relaxation_of_g1(run):
    found = run("max_cut_relaxation", DATA / "gset/G1.txt")
    assert (found["relaxation"], found["result"].status) == (12083.19765, "second_order")


def test_spd_network(run):
    found = run("spd_network", "--epochs", 10)
    baselines = found["accuracy, log powers"], found["accuracy, covariance entries"]
    assert found["accuracy, SPD network"] > max(baselines) + 0.05


def test_embed_hierarchy_without_a_path(run, tmp_path):
    found = run("embed_hierarchy", "--epochs", 80)
    assert found["mean average precision"] > 0.8
    assert (tmp_path / "runs/hierarchy.png").stat().st_size


def test_embed_hierarchy_reads_pairs(run, tmp_path):
    (tmp_path / "h.csv").write_text("id1,id2,weight\ncat,mammal,1\n\ndog,mammal,1\noak,tree,1\n")
    found = run("embed_hierarchy", "h.csv", "--epochs", 50)
    assert found["names"] == ["cat", "dog", "mammal", "oak", "tree"]
    assert found["mean average precision"] == 1


def test_pca_from_a_saddle(run):
    found = run("pca_from_a_saddle", "--components", 5)
    assert found["result"].status == "second_order"
    assert found["result"].loss == pytest.approx(found["lost variance by eigh"])
    assert found["distance to eigh's subspace"] < 1e-8
    curve, variances = list(scalars("runs/pca")["lambda_min"].values()), found["variances"].numpy()
    assert curve[0] == pytest.approx(2 * (variances[9] - variances[0]), rel=1e-4)
    assert curve[-1] == pytest.approx(2 * (variances[4] - variances[5]), rel=1e-4)


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has Muon from 2.9 on")
def test_muon_transformer(run):
    found = run("muon_transformer", "--steps", 100)
    for name in ("Adam", "Muon"):
        assert found[f"{name}, held-out accuracy"] > 0.85
        assert found[f"{name}, error in the constraint"] < 1e-5


def test_fine_tuning_spectrum_on_a_tiny_local_model(run):
    import transformers

    special = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    words = [*special, "not", "never", "far", "awful", "dull", "poor", "bad"]
    transformers.BertTokenizer({word: k for k, word in enumerate(words)}).save_pretrained("tiny")
    config = transformers.BertConfig(
        vocab_size=len(words),
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=8,
    )
    transformers.BertModel(config).save_pretrained("tiny")
    found = run("fine_tuning_spectrum", "--model", "tiny", "--steps", 51, "--lr", 0.01)
    curves = scalars("runs/fine_tuning")
    assert found["ends"].converged
    assert curves["lambda_min"][0] < 0 < curves["lambda_max"][0] != curves["lambda_max"][50]


def test_large_completion(run):
    assert run("large_completion", "--size", 500)["error on held-out entries"] < 1e-5


def test_nonnegative_pca(run):
    found = run("nonnegative_pca")
    x, result, covariance = found["x"].data, found["result"], found["covariance"]
    support = x > 1e-6
    assert (result.converged, found["violation"] < 1e-8) == (True, True)
    assert -result.loss == pytest.approx(torch.linalg.eigvalsh(covariance[support][:, support])[-1])
    assert found["overlap with the signal"] > found["overlap of plain PCA"]


def test_hyperbolic_classifier(run):
    found = run("hyperbolic_classifier", "--steps", 150)
    assert found["held-out accuracy"] > 0.9
    assert abs(found["learned c"] - 1) > 0.1


def test_digits_classifier(run):
    found = run("digits_classifier", "--epochs", 15)
    assert found["held-out accuracy"] > 0.95
    assert found["orthonormality error"] < 1e-5
    assert {"loss", "grad_norm", "lambda_min"} <= set(scalars("runs/digits"))


def test_max_cut(run):
    found = run("max_cut")
    assert 0.878 * found["no cut is above"] <= found["cut"] <= found["no cut is above"]


def test_z2_synchronization(run):
    found = run("z2_synchronization")
    assert found["share of measurements with the wrong sign"] > 0.35
    assert (found["wrong signs"], found["distance from the bound"] < 2e-6) == (0, True)


def test_community_detection(run):
    assert run("community_detection")["misplaced vertices"] == 0


def test_robust_pca(run):
    found = run("robust_pca")
    assert found["degrees off, robust PCA"] < 20 < 60 < found["degrees off, plain PCA"]
    assert 0.95 < found["share of the bound"] <= 1


def test_orthogonal_rnn(run, tmp_path):
    found = run("orthogonal_rnn", "--delay", 30, "--steps", 60)
    assert (
        found["symbols recalled, unconstrained"]
        < 0.5
        < 0.99
        < found["symbols recalled, orthogonal"]
    )
    assert (tmp_path / "orthogonal_rnn.png").exists()


def test_finish_with_rtr(run, monkeypatch):
    ticks = itertools.count()  # A clock that counts calls, so that speed does not decide the test.
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    found = run("finish_with_rtr", "--seconds", 300)
    assert found["smallest gradient norm, RTR"] < 1e-2
    norms = [norm for _, norm in found["finish"](found["contenders"]["RTR"], math.inf)]
    assert norms[-1] < 1e-10 < found["smallest gradient norm, Adam, lr 0.001"]


def test_matrix_completion(run):
    assert run("matrix_completion")["relative error"] < 1e-8


def test_phase_synchronization(run):
    found = run("phase_synchronization")
    assert found["correlation with the truth"] > 0.99
    assert found["smallest dual eigenvalue"] > -1e-6


def test_dictionary_learning(run):
    assert run("dictionary_learning")["worst match of an atom"] > 0.9999


def test_karcher_mean(run):
    assert run("karcher_mean")["distance from the truth"] < 1e-8


def test_rotation_averaging(run):
    found = run("rotation_averaging")
    assert (
        found["mean error of a camera, in degrees"]
        < found["mean error of a measurement, in degrees"] / 2
    )


def test_pose_graph_from_its_own_data(run, tmp_path):
    found = run("pose_graph")
    names = "Cauchy's loss", "dead reckoning", "squares"
    robust, start, plain = (found[f"mean error of a distance, {name}"] for name in names)
    assert 10 * robust < start < plain
    assert (tmp_path / "pose_graph.png").exists()


@pytest.mark.parametrize(
    "edge",
    [
        "EDGE_SE2 {} {} 1 0 1.5707963268 9 0 0 9 0 9",
        "EDGE_SE3:QUAT {} {} 1 0 0 0 0 1 1 9 0 0 0 0 0 9 0 0 0 0 9 0 0 0 9 0 0 9 0 9",
    ],
)
def test_pose_graph_of_a_square_from_a_file(run, tmp_path, edge):
    (tmp_path / "a.g2o").write_text("\n".join(edge.format(k, (k + 1) % 4) for k in range(4)))
    places = run("pose_graph", "a.g2o", "--false", 0)["places"]
    assert places.flatten() == pytest.approx([0, 0, 1, 0, 1, 1, 0, 1], abs=1e-6)


def test_hyperbolic_tree(run):
    found = run("hyperbolic_tree")
    assert found["mean distortion, hyperbolic"] < found["mean distortion, flat"]
    assert found["edges recovered, flat"] < found["edges recovered, hyperbolic"] == 1


def test_iteration_bounds(run):
    found = run("iteration_bounds", "--size", 20)
    assert len(found["measured"]) == 6
    for name, bounds in found["allowed"].items():
        assert all(
            count <= bound for count, bound in zip(found["measured"][name], bounds, strict=True)
        )


def test_learned_weights_beat_equal_ones_in_a_robust_rotation_fit(run):
    found = run("learned_rotation_weights", "--steps", 50)
    errors = [found[f"median error in degrees, {name} weights"] for name in ("learned", "equal")]
    assert errors[0] < errors[1] / 2


def test_training_through_a_karcher_mean_beats_fixed_features(run):
    found = run("karcher_mean_layer", "--epochs", 3)
    fixed = found["held-out accuracy, fixed features"]
    assert found["held-out accuracy, trained through the mean"] > max(fixed, 0.8)
