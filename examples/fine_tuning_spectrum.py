"""Fine-tune a pretrained sentence encoder under plain AdamW, and watch its Hessian's spectrum.

It needs `transformers`, and downloads the model (90 MB). Then run `tensorboard --logdir runs`.
"""

import argparse
import itertools

import torch
from torch import nn
from transformers import AutoModel, AutoTokenizer

from torchrtr import TensorBoardLogger, spectrum

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="or a folder")
parser.add_argument("--steps", type=int, default=201)
parser.add_argument("--lr", type=float, default=2e-4)
parser.add_argument("--probes", type=int, default=1, help="0 for no density and less work")
parser.add_argument("--logdir", default="runs/fine_tuning")
arguments = parser.parse_args()

# The task is to tell praise from complaint, where a negation turns one into the other.
things = "film", "meal", "hotel", "book", "concert", "service", "lecture", "journey"
words = ["awful", "dull", "poor", "bad"], ["great", "lovely", "superb", "good"]
verbs = {"was": 0, "was really": 0, "seemed": 0, "was not": 1, "was never": 1, "was far from": 1}
examples = [
    (f"the {thing} {verb} {word}", is_praise ^ verbs[verb])
    for thing, verb, is_praise in itertools.product(things, verbs, (0, 1))
    for word in words[is_praise]
]
sentences, labels = [text for text, _ in examples], torch.tensor([label for _, label in examples])

torch.manual_seed(0)
tokens = AutoTokenizer.from_pretrained(arguments.model)(
    sentences, padding=True, return_tensors="pt"
)
encoder = AutoModel.from_pretrained(arguments.model).requires_grad_(False)
head = nn.Linear(encoder.config.hidden_size, 2)
trained = nn.ModuleDict({"layer": encoder.encoder.layer[-1], "head": head}).requires_grad_()
held_out, training = torch.randperm(len(labels)).tensor_split([64])


def logits_of(batch):
    mask = tokens["attention_mask"][batch]
    states = encoder(tokens["input_ids"][batch], attention_mask=mask).last_hidden_state
    return head((states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))


def loss_on(batch):
    return nn.functional.cross_entropy(logits_of(batch), labels[batch])


optimizer = torch.optim.AdamW(trained.named_parameters(), arguments.lr)
with TensorBoardLogger(
    optimizer, arguments.logdir, closure=lambda: loss_on(training[:32]), probes=arguments.probes
):
    for _ in range(arguments.steps):
        optimizer.zero_grad()
        loss_on(training[torch.randint(len(training), (32,))]).backward()
        optimizer.step()


def held_out_loss():
    """With one `backward` for each batch, `spectrum` needs the memory of one batch."""
    for batch in held_out.split(32):
        (loss_on(batch) * len(batch) / len(held_out)).backward()


ends = spectrum(trained.parameters(), held_out_loss)
accuracy = (logits_of(held_out).argmax(1) == labels[held_out]).float().mean()
print(f"held-out accuracy: {accuracy:.4f}")
print(f"λmin on the held-out sentences: {ends.lowest.item():.4g}")
print(f"λmax on the held-out sentences: {ends.highest.item():.4g}")
print(ends.message)
