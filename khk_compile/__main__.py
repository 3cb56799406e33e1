"""`python -m khk_compile` is the `khk` command."""

from khk_compile.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
