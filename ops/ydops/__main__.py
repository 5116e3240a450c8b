"""The entry point of ydctl."""

import sys


def main() -> None:
    try:
        from ydops.cli import main  # here, so that a Ctrl-C while it loads prints no traceback

        main.main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
