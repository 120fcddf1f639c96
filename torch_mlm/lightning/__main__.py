"""`python -m torch_mlm.lightning fit --config configs/autoencoder.yaml`."""

from pytorch_lightning.cli import LightningCLI

from . import CubeDataModule, MultilinearAutoencoder

if __name__ == "__main__":
    LightningCLI(MultilinearAutoencoder, CubeDataModule)
