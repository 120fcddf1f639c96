"""`python -m torch_mlm`, which is also how torchrun starts the command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
