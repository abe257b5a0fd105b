"""`python -m torchrel`, which `torchrun -m torchrel` needs."""

from torchrel.cli import main

if __name__ == "__main__":
    main()
