"""Lightning's classes, from the package that suits the name this file is loaded under. See `__init__.py`."""

from typing import TYPE_CHECKING

if TYPE_CHECKING or not __package__.endswith(".pytorch"):
    from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
else:
    from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer

__all__ = ["Callback", "LightningDataModule", "LightningModule", "Trainer"]
