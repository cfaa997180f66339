"""``python -m fastel`` is the ``fastel`` command."""

from fastel._cli import process

if __name__ == "__main__":
    process()
