from ydarb.arbiter import serve
from ydcluster import daemon


def main() -> None:
    daemon.main("ydarb", "Keeps the third copy of the flow, and promotes the standby.", serve)


if __name__ == "__main__":
    main()
