"""``python -m xcfstm``, the same as the ``xcfstm`` command."""

from xcfstm.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
