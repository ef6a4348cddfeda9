"""Real PyTorch Lightning, under automatic optimization."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrtr as rt

from helpers.optimizers import ALL, ALONG_GRADIENTS, closure_optimizers, over_optimizers
from helpers.problems import randn, scalars

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:::lightning"),
    pytest.mark.filterwarnings("ignore:.*LeafSpec"),
]


def fit(make, folder, epochs, resume=None, **options):
    import lightning  # Slow to import, so only the process that needs it does.

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.net = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 1))
            rt.constrain(self.net[0], "weight", rt.Stiefel())

        def training_step(self, batch):
            loss = (self.net(batch) - batch[:, :1]).square().mean()
            self.log("train_loss", loss)
            return loss

        def configure_optimizers(self):
            return make(self.parameters())

        def on_train_start(self):
            self.monitor = rt.TensorBoardLogger(self.optimizers(), self.logger.experiment)

        def on_train_end(self):
            self.monitor.close()

    model, logger = Regression(), lightning.pytorch.loggers.TensorBoardLogger(folder, "", "")
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=logger,
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    batches = torch.utils.data.DataLoader(randn(96, 4, dtype=torch.float32), batch_size=32)
    trainer.fit(model, batches, ckpt_path=resume)
    trainer.save_checkpoint(folder / "last.ckpt")
    return model


@over_optimizers({**ALL, **ALONG_GRADIENTS})
def test_fit_resume_and_log(make, tmp_path):
    whole = fit(make, tmp_path / "whole", epochs=4)
    fit(make, tmp_path / "first", epochs=2)
    resumed = fit(make, tmp_path / "second", epochs=4, resume=tmp_path / "first/last.ckpt")
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert rt.Stiefel().contains(resumed.net[0].weight)
    logged = scalars(tmp_path / "whole")
    assert {"train_loss", "loss", "grad_norm"} <= set(logged)
    assert logged["loss"][9] < logged["loss"][0]
    assert list(scalars(tmp_path / "second")["loss"]) == list(range(6, 12))


@closure_optimizers
@pytest.mark.filterwarnings("ignore:The Hessian's spectrum is not logged")  # Not in bfloat16.
def test_clipping_in_mixed_precision_is_ignored_with_a_warning(make, tmp_path):
    with pytest.warns(UserWarning, match="clipping"):
        clipped = fit(make, tmp_path / "clipped", 1, precision="bf16-mixed", gradient_clip_val=0.01)
    free = fit(make, tmp_path / "free", 1, precision="bf16-mixed")
    assert_close(clipped.state_dict(), free.state_dict(), rtol=0, atol=0)
