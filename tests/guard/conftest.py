from tests.system.conftest import make_cluster

__all__ = ["make_cluster"]
