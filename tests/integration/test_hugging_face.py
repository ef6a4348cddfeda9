"""Real accelerate, and a tiny Trainer run with PEFT. Nothing is downloaded."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.optimizers import ALL, ALONG_GRADIENTS, closure_optimizers, over_optimizers
from helpers.problems import randn, scalars, warns_once

pytestmark = pytest.mark.slow
INPUTS = randn(8, 6, dtype=torch.float32)


@pytest.fixture(autouse=True)
def accelerate(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    import accelerate  # Slow to import, so only the process that needs it does.

    yield accelerate
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    accelerate.state.GradientState._reset_state()


def network():
    model = nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 3))
    rt.constrain(model, "0.weight", rt.Stiefel(), "qr")
    model[2].weight = rt.ManifoldParameter(model[2].weight, rt.Oblique())
    return model


def assert_constrained(model):
    assert (model[0].weight.manifold, model[0].weight.retraction.name) == (rt.Stiefel(), "qr")
    assert model[2].weight.manifold == rt.Oblique()


@pytest.mark.parametrize("last", ["cpu", "disk"])
def test_empty_weights_are_loaded_and_dispatched(accelerate, tmp_path, last):
    torch.save((trained := network()).state_dict(), tmp_path / "weights.bin")
    with accelerate.init_empty_weights():
        model = network()
    assert all(parameter.is_meta for parameter in model.parameters())
    assert_constrained(model)
    model = accelerate.load_checkpoint_and_dispatch(
        model, str(tmp_path / "weights.bin"), {"0": "cpu", "2": last}, offload_folder=tmp_path
    )
    assert torch.equal(model(INPUTS), trained(INPUTS))
    assert_constrained(model)


def test_offloading_keeps_the_constraint(accelerate):
    model = network()
    outputs = model(INPUTS)
    accelerate.cpu_offload(model, "cpu")
    assert (torch.equal(model(INPUTS), outputs), model[0].weight.is_meta) == (True, True)
    accelerate.hooks.remove_hook_from_submodules(model)
    assert_constrained(model)
    rt.RiemannianSGD(model.parameters(), 0.1).step(lambda: model(INPUTS).sum())
    assert rt.Stiefel().contains(model[0].weight)


def test_a_parameter_that_no_module_completes_is_refused():
    x = rt.ManifoldParameter(torch.ones(3), requires_grad=True)
    with pytest.raises(TypeError, match="has no manifold"):
        rt.RiemannianSGD([x]).step(x.sum)
    with pytest.raises(TypeError, match="must be a Manifold"):
        rt.ManifoldParameter(torch.ones(3))


@over_optimizers({**ALL, **ALONG_GRADIENTS})
def test_prepared_optimizers_train_log_and_resume(accelerate, make, tmp_path):
    def train(model, optimizer):
        for _ in range(2):
            optimizer.step(lambda: model(INPUTS).square().mean())

    accelerator, plain = accelerate.Accelerator(cpu=True), network()
    model = copy.deepcopy(plain)
    model, optimizer = accelerator.prepare(model, make(model.parameters()))
    with rt.TensorBoardLogger(optimizer, tmp_path / "log"):
        train(model, optimizer)
    accelerator.save_state(tmp_path / "state")
    train(model, optimizer)
    accelerator.load_state(tmp_path / "state")
    train(model, optimizer)
    train(plain, reference := make(plain.parameters()))
    train(plain, reference)
    assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert list(scalars(tmp_path / "log")["loss"]) == [0, 1]


def test_a_prepared_optimizer_can_be_wrapped_and_accumulates(accelerate):
    accelerator, plain = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2), network()
    model = copy.deepcopy(plain)
    model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), 0.1))
    assert rt.riemannian(optimizer) is optimizer
    for half in INPUTS.chunk(2):
        with accelerator.accumulate(model):
            accelerator.backward(model(half).square().mean())
            optimizer.step()
            optimizer.zero_grad()
    reference = rt.riemannian(torch.optim.AdamW(plain.parameters(), 0.1))
    reference.step(lambda: plain(INPUTS).square().mean())
    assert_close(model.state_dict(), plain.state_dict())


def language_model(**options):
    import transformers

    torch.manual_seed(0)
    config = transformers.LlamaConfig(
        vocab_size=16,
        hidden_size=16,
        intermediate_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        **options,
    )
    return transformers.LlamaForCausalLM(config)


def fine_tune(folder, make, resume=None):
    import peft
    import transformers

    lora = peft.LoraConfig(r=4, lora_alpha=32, target_modules=["v_proj", "down_proj"])
    model = peft.get_peft_model(language_model(), lora)
    names = [name for name, _ in model.named_parameters() if "lora_A" in name]
    factors = [rt.constrain(model, name, rt.Stiefel()) for name in names]
    starts, tokens = copy.deepcopy(factors), torch.arange(8)
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    arguments = transformers.TrainingArguments(
        str(folder),
        max_steps=8,
        save_steps=4,
        logging_steps=1,
        learning_rate=0.02,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
    )
    trainer = transformers.Trainer(
        model,
        arguments,
        train_dataset=[{"input_ids": tokens + k, "labels": tokens + k} for k in range(8)],
        optimizers=(make and make(trainable), None),
    )
    trainer.train(resume_from_checkpoint=resume)
    assert not any(map(torch.equal, factors, starts))
    return factors, [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:::peft")
@over_optimizers(ALONG_GRADIENTS)
def test_trainer_keeps_lora_factors_orthonormal_and_resumes(make, tmp_path):
    factors, losses = fine_tune(tmp_path / "whole", make)
    assert all(map(rt.Stiefel().contains, factors))
    assert losses[-1] < losses[0]
    resumed, _ = fine_tune(tmp_path / "second", make, str(tmp_path / "whole/checkpoint-4"))
    assert_close(resumed, factors)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:::peft")
def test_the_trainers_own_optimizer_gets_the_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"AdamW .*riemannian\(optimizer\)"):
        fine_tune(tmp_path, None)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:::peft")
@closure_optimizers
def test_the_trainer_gives_no_closure_and_the_error_says_what_to_use(make, tmp_path):
    with pytest.raises((TypeError, ValueError), match=r"no closure.*needs RiemannianSGD"):
        fine_tune(tmp_path, make)


def train_wrapped(model):
    optimizer, tokens = rt.riemannian(torch.optim.AdamW(model.parameters())), torch.arange(8)[None]
    for _ in range(2):
        optimizer.step(lambda: model(tokens, labels=tokens).loss)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:::peft")
def test_a_reloaded_adapter_gets_a_warning_and_a_merged_one_none(tmp_path):
    import peft

    model = peft.get_peft_model(language_model(), peft.LoraConfig(r=4, target_modules=["v_proj"]))
    (name,) = (name for name, _ in model.named_parameters() if "lora_A" in name)
    rt.constrain(model, name, rt.Stiefel())
    train_wrapped(model)
    model.save_pretrained(tmp_path, save_embedding_layers=False)
    model.merge_and_unload()
    with warns_once("call constrain again"):
        train_wrapped(peft.PeftModel.from_pretrained(language_model(), tmp_path, is_trainable=True))


def test_a_reloaded_model_gets_a_warning(tmp_path):
    rt.constrain(model := language_model(), "lm_head.weight", rt.Oblique())
    model.save_pretrained(tmp_path)
    with warns_once("call constrain again"):
        train_wrapped(type(model).from_pretrained(tmp_path))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:::peft")
def test_an_adapter_around_a_constrained_layer_gets_a_warning():
    import peft

    model = network()
    with warns_once("adapted weight does not stay on its manifold"):
        peft.get_peft_model(model, peft.LoraConfig(target_modules=["0"], modules_to_save=["2"]))


@pytest.mark.parametrize("is_tied", [False, True])
def test_resized_embeddings_keep_their_constraint_or_say_so(is_tied, recwarn):
    model = language_model(tie_word_embeddings=is_tied)
    for layer in (model.lm_head, model.get_input_embeddings()):
        rt.constrain(layer, "weight", rt.Oblique())
    model.resize_token_embeddings(20, mean_resizing=False)
    is_kept = isinstance(model.lm_head.weight, rt.ManifoldParameter)
    assert ["Call constrain" in str(each.message) for each in recwarn] == [True] * (not is_kept)
    with warns_once("Projected"):
        train_wrapped(model)
    assert rt.Oblique().contains(model.get_input_embeddings().weight)
