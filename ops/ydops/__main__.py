import sys


def main() -> None:
    try:
        from ydops import cli  # here, so that a Ctrl-C while it loads prints no traceback

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
