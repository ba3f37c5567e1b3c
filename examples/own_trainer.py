"""Train lilan's LightningModule and LightningDataModule under your own Trainer. Arguments are lilan's overrides.

python examples/own_trainer.py hparams=smoke
"""

import sys

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping

import lilan

data = lilan.SurrogateDataModule("robertson", overrides=sys.argv[1:])
module = lilan.SurrogateModule(data)
accelerator = "cuda" if torch.cuda.is_available() else "cpu"  # Apple's MPS has no float64, which the scaling needs
trainer = lightning.Trainer(
    accelerator=accelerator, max_epochs=10, callbacks=[EarlyStopping("val/loss")], default_root_dir="runs/own_trainer"
)
trainer.fit(module, data)
trainer.test(module, data)
if trainer.is_global_zero:
    surrogate = module.save("runs/own_trainer")
    print(surrogate.predict([[0.04, 3e7, 1e4]], times=[1.0, 100.0]))
