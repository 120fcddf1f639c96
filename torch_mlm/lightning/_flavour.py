"""Lightning comes as two packages whose classes reject each other. This picks one, by the name it is imported under."""

from typing import TYPE_CHECKING

if TYPE_CHECKING or not __package__.endswith(".pytorch"):
    from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
else:
    from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer

__all__ = ["Callback", "LightningDataModule", "LightningModule", "Trainer"]
