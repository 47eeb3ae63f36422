"""`python -m gbe_jax` is `gbe-jax`."""

from gbe_jax.cli import main

if __name__ == "__main__":
    main()
