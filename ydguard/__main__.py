from ydcluster import daemon
from ydguard.guard import serve


def main() -> None:
    daemon.main("ydguard", "Runs and watches ydServer, and carries its flow.", serve)


if __name__ == "__main__":
    main()
