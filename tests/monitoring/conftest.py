from tests.cluster.conftest import make_cluster, patient_cluster, trading

__all__ = ["make_cluster", "patient_cluster", "trading"]
