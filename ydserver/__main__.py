from ydcluster import daemon
from ydserver.server import serve


def main() -> None:
    daemon.main("ydserver", "Trades, keeps the books and serves clients.", serve)


if __name__ == "__main__":
    main()
